import math

import pytest
import torch
from helpers import tensor
from hypothesis import given
from hypothesis import strategies as st
from reference_values import LOG_IMPROVEMENTS
from scipy import integrate, special, stats

from botorch_nested import FirstOrderDistribution
from botorch_nested.numerics.gaussian import log_cdf, log_improvement, normal_quantile

coefficient = st.floats(-2, 2)
vectors = st.lists(coefficient, min_size=2, max_size=2)


def distribution(c_h, c_g, c_hg, mean=0.0):
    return FirstOrderDistribution(*map(tensor, (mean, c_h, c_g, c_hg)))


@pytest.mark.parametrize("coefficients", LOG_IMPROVEMENTS)
def test_log_improvement_matches_high_precision_values(coefficients):
    best, exact, product = tensor(LOG_IMPROVEMENTS[coefficients]).T
    Z = distribution(*coefficients)
    for form, expected in ((Z, exact), (Z.product_form(), product)):
        value = form.log_expected_improvement(best)
        torch.testing.assert_close(value, expected, rtol=0, atol=2e-5)


@given(vectors, st.floats(0.01, 2), vectors, coefficient)
def test_moments_cdf_and_improvement_match_sampling(c_h, c_g, c_hg, best):
    Z = distribution(c_h, c_g, c_hg, mean=0.3)
    normals = torch.randn(
        400_000, 3, generator=torch.Generator().manual_seed(0)
    ).double()
    xi, eta = normals[:, :2], normals[:, 2]
    draws = 0.3 + xi @ Z.c_h + (c_g + xi @ Z.c_hg) * eta
    assert Z.variance.item() == pytest.approx(draws.var().item(), rel=0.03)
    assert Z.cdf(best).item() == pytest.approx(
        (draws < best).double().mean().item(), abs=4e-3
    )
    sampled = (best - draws).clamp_min(0).mean()
    assert abs(Z.log_expected_improvement(best).exp() - sampled) < 0.008 * draws.std()


def test_density_of_a_pure_product_is_the_bessel_function():
    z = tensor([-6.0, -1.0, 0.01, 0.5, 3.0])
    expected = torch.from_numpy(special.k0(z.abs().numpy()) / math.pi)
    torch.testing.assert_close(
        distribution([0], 0, [1]).density(z), expected, rtol=1e-4, atol=0
    )


@given(vectors, st.floats(0.01, 2), vectors, st.floats(1e-4, 1 - 1e-4))
def test_quantile_inverts_the_cdf(c_h, c_g, c_hg, level):
    Z = distribution(c_h, c_g, c_hg, mean=5.0)
    assert Z.cdf(Z.quantile(level)).item() == pytest.approx(level, rel=1e-6)


@pytest.mark.parametrize("method", ["log_expected_improvement", "cdf", "quantile"])
def test_gradients_match_differences(method):
    parts = [tensor(v).requires_grad_() for v in (0.9, [1, 0.5], 0.5, [-0.6, 0.2])]
    assert torch.autograd.gradcheck(
        lambda *parts: getattr(FirstOrderDistribution(*parts), method)(0.2),
        parts,
        eps=1e-4,
        atol=1e-4,
    )


@pytest.mark.parametrize("c_hg", [0, 1e-300, 1e-12, 1e-6, 0.5, -3])
@pytest.mark.parametrize("c_h, c_g", [(1, 0.5), (0, 1), (1, 0), (0, 0)])
def test_value_and_gradient_stay_finite_far_out(c_h, c_g, c_hg):
    parts = [tensor(v).requires_grad_() for v in (0.0, [c_h], c_g, [c_hg])]
    Z = FirstOrderDistribution(*parts)
    best = tensor([-1000, -30, 0, 1000]) * Z.variance.detach().sqrt()
    for form in (Z, Z.product_form()):
        value = form.log_expected_improvement(best)
        gradients = torch.autograd.grad(value.sum(), parts)
        assert value.isfinite().all() and all(g.isfinite().all() for g in gradients)
        assert gradients[0] < 0


def test_vanishing_interaction_gives_the_gaussian_value_far_out():
    best = tensor([-1000.0, -40, -3, 2]) * math.sqrt(2)
    value = distribution([0.6, 0.8], 1, [1e-14, 0]).log_expected_improvement(best)
    torch.testing.assert_close(
        value, log_improvement(best, tensor(2).sqrt()), rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("u", [-2000, -400, -30, -2, 0, 1.5, 50])
def test_gaussian_log_improvement_matches_integration(u):
    # The improvement is the integral of the CDF up to u.
    top, reach = stats.norm.logcdf(u), 40 / abs(u) if u < -5 else 60
    area = integrate.quad(lambda t: math.exp(stats.norm.logcdf(t) - top), u - reach, u)[
        0
    ]
    gain = tensor(u).requires_grad_()
    value = log_improvement(gain, tensor(1))
    assert value.item() == pytest.approx(top + math.log(area), abs=1e-6)
    assert torch.autograd.grad(value, gain)[0].item() == pytest.approx(
        1 / area, rel=1e-6
    )


def test_a_level_outside_0_to_1_is_refused():
    with pytest.raises(ValueError, match="between 0 and 1"):
        distribution([1], 1, [1]).quantile(95)


def test_the_normal_cdf_and_quantile_match_scipy():
    u = tensor([-1e6, -40, -5, -0.3, 0, 0.3, 5, 30]).requires_grad_()
    value, at = log_cdf(u), u.detach().numpy()
    assert value.tolist() == pytest.approx(special.log_ndtr(at), rel=1e-12, abs=0)
    derivative = math.sqrt(2 / math.pi) / special.erfcx(-at / math.sqrt(2))
    assert torch.autograd.grad(value.sum(), u)[0].tolist() == pytest.approx(derivative)
    levels = [1e-9, 0.025, 0.5, 0.9]
    found = normal_quantile(tensor(levels))
    assert found.tolist() == pytest.approx(special.ndtri(levels))
