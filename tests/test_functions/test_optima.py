import numpy as np
import pytest
import torch
from scipy.optimize import differential_evolution

from benchmarks.problems import PROBLEMS
from botorch_nested.test_functions import Camel4D


@pytest.mark.parametrize("name", [name for name in PROBLEMS if "fuselage" not in name])
def test_the_stated_optimum_is_reached_and_a_global_search_cannot_beat_it(name):
    function = PROBLEMS[name].make()
    assert function(function.optimizers).item() == pytest.approx(
        function.optimal_value, abs=1e-9
    )
    found = differential_evolution(
        lambda x: function(torch.from_numpy(x.T)).numpy(),
        function.bounds.T.tolist(),
        rng=0,
        maxiter=100,
        vectorized=True,
        updating="deferred",
        polish=False,
    )
    assert found.fun > function.optimal_value - 1e-12


def test_the_papers_own_point_is_not_the_optimum():
    point = torch.tensor([[-0.121, 0.547, 0.915, 0.715]], dtype=torch.double)
    assert Camel4D()(point).item() == pytest.approx(-1.0203, abs=1e-4)


def test_tensors_and_simulators_agree_when_negated():
    function, x = Camel4D(negate=True), np.array([0.1, 0.2, 0.3, 0.4])
    inner, outer = function.simulators.values()
    H, Y = function.run(torch.from_numpy(x)[None])
    assert H[0].tolist() == inner(x).tolist()
    assert (
        Y.item()
        == outer(inner(x), x[:0]).item()
        == -Camel4D()(torch.from_numpy(x)).item()
    )
