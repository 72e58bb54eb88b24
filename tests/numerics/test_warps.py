"""Warps and their improvement, against closed forms, differences and integration."""

import math

import numpy as np
import pytest
import torch
from helpers import tensor
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from torch.testing import assert_close

from botorch_nested.numerics.gaussian import log_improvement
from botorch_nested.numerics.warped_improvement import MeanDerivative
from botorch_nested.numerics.warps import Warp

skews = st.floats(0.1, 8) | st.floats(-8, -0.1)
quick = settings(max_examples=60, derandomize=True, deadline=None)


def warp_of(skew, is_square=False, low=2.0, width=3.0, reach=3.0):
    squares = torch.tensor(True) if is_square else None
    return Warp(tensor(low), tensor(width), tensor(skew), reach, squares)


def test_a_pivot_at_zero_gives_the_logarithm_and_the_square():
    y = tensor([2.0, 2.5, 4.0, 5.0])
    for is_square, plain in ((False, y.log()), (True, y.square())):
        expected = 2 + 3 * (plain - plain[0]) / (plain[-1] - plain[0])
        assert_close(warp_of(math.log(5 / 2), is_square).apply(y), expected)


def test_no_skew_is_the_identity():
    y = tensor([-1e6, 2.0, 3.3, 1e6])
    assert_close(warp_of(0.0).apply(y), y, rtol=1e-9, atol=0)
    assert_close(warp_of(0.0).invert(y), y, rtol=1e-9, atol=0)


@quick
@given(skews, st.booleans())
def test_a_warp_maps_all_numbers_in_order_and_back(skew, is_square):
    warp = warp_of(skew, is_square)
    y = torch.linspace(-40, 40, 161).double().add(0.013).requires_grad_()
    warped = warp.apply(y)
    assert (warped.diff() > 0).all()
    assert_close(warp.invert(warped), y)
    assert_close(warp.derivative(y), torch.autograd.grad(warped.sum(), y)[0])
    assert_close(warp.rescaled(-2.0, 1.0).apply(1 - 2 * y), 1 - 2 * warped)


@quick
@given(skews, st.booleans(), st.floats(-10, 15), st.floats(-20, 20))
def test_a_secant_is_a_difference_that_does_not_cancel(skew, is_square, start, step):
    warp, start = warp_of(skew, is_square), tensor(start)
    step = tensor(step if abs(step) > 0.1 else 0.1)
    difference = warp.invert(start + step) - warp.invert(start)
    assert_close(warp.secant(start, step), difference / step, rtol=1e-6, atol=0)
    tangent = 1 / warp.derivative(warp.invert(start))
    assert_close(warp.secant(start, 1e-15 * step), tangent, rtol=1e-6, atol=0)


@pytest.mark.parametrize("skew", [0.0, 1e-6, 0.7, -4.0])
def test_the_derivatives_in_the_skew_match_differences(skew):
    y = tensor([2.0, 2.2, 3.7, 5.0])
    above, below = warp_of(skew + 1e-4), warp_of(skew - 1e-4)
    expected = (
        above.apply(y) - below.apply(y),
        (above.derivative(y) / below.derivative(y)).log(),
    )
    found = warp_of(skew).skew_derivatives(y)
    assert_close(found, tuple(part / 2e-4 for part in expected), rtol=0, atol=1e-7)


@pytest.mark.parametrize("deviation", [1e-12, 1e-4, 0.3, 1.5])
def test_the_moments_of_a_logarithm_are_lognormal(deviation):
    warp, gain = warp_of(math.log(5 / 2), reach=1e12), 3 / math.log(5 / 2)
    found = warp.moments(warp.apply(tensor([3.0])), tensor([(gain * deviation) ** 2]))
    mean = 3 * math.exp(deviation**2 / 2)
    expected = tensor([mean]), tensor([mean**2 * math.expm1(deviation**2)])
    assert_close(found, expected, rtol=1e-7, atol=0)


@pytest.mark.parametrize("u", [-30.0, -4.0, -0.5, 0.0, 2.0, 9.0, 300.0])
@pytest.mark.parametrize("deviation", [1e-3, 0.2, 1.5])
@pytest.mark.parametrize("skew, is_square", [(4.0, False), (-3.0, False), (1.0, True)])
def test_the_improvement_matches_integration(u, deviation, skew, is_square):
    warp = Warp(
        *map(np.array, (2.0, 3.0, skew)), 3.0, np.array(True) if is_square else None
    )
    best = float(warp.apply(np.array(3.0)))
    top = stats.norm.logpdf(min(u, 0))

    def integrand(gain):
        loss = warp.invert(np.array(best - deviation * gain))
        return (3.0 - loss) * math.exp(-0.5 * (gain - u) ** 2 - top) / math.tau**0.5

    span = max(u - 10, 0), max(u, 0) + 10 / max(-u / 4, 1)
    expected = math.log(integrate.quad(integrand, *span, limit=200)[0]) + top
    gain, deviations = tensor([u * deviation]), tensor([deviation])
    factor = MeanDerivative(warp_of(skew, is_square), tensor(best), gain, deviations)
    found = log_improvement(gain, deviations) + factor.log_value
    # The nodes do not know where a square's cusp or a logarithm's knots lie.
    tolerance = 1e-7 if deviation < 0.01 else 2e-2 if is_square else 2e-3
    assert found.item() == pytest.approx(expected, abs=tolerance)


@quick
@given(skews, st.booleans(), st.floats(-8, 12), st.floats(1e-3, 4))
def test_its_gradients_are_those_of_autograd(skew, is_square, u, deviation):
    warp = warp_of(skew, is_square)
    inputs = [tensor([value]).requires_grad_() for value in (u * deviation, deviation)]
    factor = MeanDerivative(warp, tensor(3.0), *inputs)
    expected = torch.autograd.grad(factor.log_value, inputs)
    assert_close(factor.gradients(), expected, rtol=1e-6, atol=1e-8)
