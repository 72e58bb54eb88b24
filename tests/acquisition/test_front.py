import itertools

import numpy as np
import pytest
import torch
from helpers import assert_gradient_matches_differences, tensor
from hypothesis import given
from hypothesis import strategies as st

from botorch_nested.acquisition.front import Front, volumes_so_far


def covered(losses, reference):
    """The volume by inclusion and exclusion, which shares nothing with the boxes."""
    subsets = (
        np.array(subset)
        for size in range(1, len(losses) + 1)
        for subset in itertools.combinations(losses, size)
    )
    return sum(
        (-1) ** (len(s) + 1) * (reference - s.max(0)).clip(min=0).prod()
        for s in subsets
    )


def front_of(losses):
    return Front(losses, np.full(losses.shape[-1], np.inf))


@given(st.integers(2, 4), st.integers(1, 6), st.integers(0, 999), st.booleans())
def test_a_certain_run_adds_the_volume_that_a_direct_count_gives(m, n, seed, tied):
    rng = np.random.default_rng(seed)
    losses = (rng.integers(3, size=(n, m)) if tied else rng.random((n, m))) * 7.0
    front, y = front_of(losses), losses.min(0) + rng.normal(size=m)
    gain = covered([*losses, y], front.reference) - covered(losses, front.reference)
    gain /= front.scale.prod()
    expected = front.log_expected_gain(tensor(y), tensor([1e-9] * m)).exp().item()
    assert expected == pytest.approx(gain, abs=1e-9)
    assert max(-front.shortfall(y), 0) ** m == pytest.approx(gain, abs=1e-9)
    assert volumes_so_far(front.reference - losses) == pytest.approx(
        [covered(losses[: k + 1], front.reference) for k in range(n)]
    )


@pytest.mark.parametrize("m", [2, 3, 4])
def test_the_expected_gain_matches_monte_carlo(m):
    rng = np.random.default_rng(m)
    front = front_of(rng.random((12, m)))
    mean, deviation = np.full(m, 0.3), rng.uniform(0.05, 0.3, m)
    gains = (-front.shortfall(rng.normal(mean, deviation, (40_000, m)))).clip(0) ** m
    exact = front.log_expected_gain(tensor(mean), tensor(deviation)).exp().item()
    assert exact == pytest.approx(gains.mean(), abs=4 * gains.std() / 200)


def test_far_behind_the_front_the_score_still_has_its_gradient():
    front = front_of(np.random.default_rng(0).random((9, 3)))
    assert_gradient_matches_differences(
        lambda means: front.log_expected_gain(means, torch.full_like(means, 0.01)),
        tensor([[0.3, 0.2, 0.4], [2.0, 3.0, 2.5]]),
    )


def test_behind_the_front_the_shortfall_is_the_diagonal_step_to_it():
    front = Front(np.array([[0.0, 2], [2, 0]]), np.array([2.5, 2.5]))
    # It has to pass below 2 in both losses, to get out from behind both runs.
    assert front.shortfall(np.array([2.25, 2.4])) == pytest.approx(0.4 / 2.5)
