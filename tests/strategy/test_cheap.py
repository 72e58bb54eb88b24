"""Stages in ordinary Python: called freely, never modelled, and never counted."""

import math

import numpy as np
import pytest
import torch
from helpers import (
    PAIRS,
    assert_gradient_matches_differences,
    inner,
    outer,
    points,
    runs,
    sampler,
)
from hypothesis import given
from hypothesis import strategies as st

from botorch_nested import (
    Cheap,
    Constraint,
    KrigingModel,
    NestedModel,
    NestedOptimizer,
    NetworkModel,
    Stage,
    Variable,
    fit_nested_model,
    minimize,
    minimize_network,
    qLogNestedExpectedImprovement,
)


def run(second, budget=12, first=inner, bounds=PAIRS, **options):
    return minimize(first, second, bounds, budget, [0, 1], progress=False, **options)


def kinked(h, x):
    """Is 0 where h = (1.2, 0.1) and x = h[1], and undefined for some predicted h."""
    if h[0] < 0:
        raise ArithmeticError
    return max(abs(h[0] - 1.2), 2 * abs(h[1] - 0.1)) + abs(x[0] - h[1])


def test_a_kinked_function_is_solved_and_only_the_simulator_counts():
    simulated, calls = [], []
    result = run(
        Cheap(lambda h, x: calls.append(1) or kinked(h, x)),
        18,
        lambda x: simulated.append(tuple(x)) or inner(x),
    )
    assert len(simulated) == len(set(simulated)) == result.spent == 18
    assert result.fun == kinked(inner(result.x), result.x[2:]) < 1e-4
    assert len(calls) / 18 < 3000


def test_the_free_inputs_are_the_best_for_every_simulated_h():
    def two_valleys(h, x):
        return h[0] + min((x[0] - h[1]) ** 2, 0.01 + (x[0] - 0.9) ** 2) + abs(x[1] - 7)

    bounds = [*PAIRS, Variable(0, 500, integer=True)]
    result = run(Cheap(two_valleys), 4, bounds=bounds, n_init=4)
    torch.testing.assert_close(result.X[:, 2], result.H[:, 1], rtol=0, atol=1e-4)
    assert (result.X[:, 3] == 7).all()
    torch.testing.assert_close(result.Y[:, 0], result.H[:, 0], rtol=0, atol=1e-8)


def test_a_vectorised_function_gets_tables_and_gives_the_same_runs():
    sizes = []

    def table(H, X):
        sizes.append(len(H))
        return outer(H.T, X.T)

    vectorised = run(Cheap(table, vectorized=True), 5)
    torch.testing.assert_close(vectorised.X, run(Cheap(outer), 5).X)
    assert max(sizes) > 500


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=20), st.booleans())
def test_rows_without_a_value_cost_the_others_nothing(values, vectorized):
    def root(x):
        if (x < -0.5).any():
            raise ValueError
        return np.sqrt(x)

    found = Cheap(root, vectorized).table(np.array(values)[:, None], 0, 1)[:, 0]
    expected = [math.sqrt(value) if value >= 0 else math.nan for value in values]
    np.testing.assert_array_equal(found, expected)


def test_a_limit_on_a_cheap_output_is_met_exactly():
    limits = [Constraint("outer", 1, low=0.7), Constraint("inner", 1, low=0.3)]
    result = run(Cheap(lambda h, x: [outer(h, x), x[0]]), 20, constraints=limits)
    assert result.feasible and result.x[2] >= 0.7 and inner(result.x)[1] >= 0.3
    assert result.fun == pytest.approx(0.2**2 + 0.3**2, abs=1e-4)


def test_a_crash_in_the_cheap_function_loses_no_h_and_resumes_exactly(tmp_path):
    simulated, path = [], tmp_path / "study.json"

    def counted(x):
        simulated.append(x)
        return inner(x)

    def interrupted(h, x):
        if len(simulated) == 2:
            raise KeyboardInterrupt
        return outer(h, x)

    run(Cheap(interrupted), 6, counted, path=path)
    resumed = run(Cheap(outer), 6, counted, path=path)
    assert len(simulated) == 6 and torch.equal(resumed.X, run(Cheap(outer), 6).X)
    assert NestedOptimizer.open(path, outer=Cheap(outer)).runs == resumed.runs


def test_ask_and_tell_in_batches_with_noise_report_a_simulated_value():
    rng = np.random.default_rng(0)
    noise = {"inner": 1e-4}
    optimizer = NestedOptimizer(PAIRS, [0, 1], outer=Cheap(outer), noise=noise)
    for _ in range(5):
        X = optimizer.ask(3).numpy()
        assert len(np.unique(X[:, :2], axis=0)) == 3
        optimizer.tell(X, [inner(x) + 0.01 * rng.normal(size=2) for x in X])
    result = optimizer.result()
    assert not len(optimizer.pending) and result.fun in result.Y
    assert outer(inner(result.x), result.x[2:]) < 2e-3


def test_it_works_before_and_between_simulators():
    stages = [
        Stage("shape", [0], function=Cheap(lambda x: [x[0] ** 2])),
        Stage("flow", [1], ["shape"]),
        Stage("load", [], ["flow"], function=Cheap(lambda h, _: abs(h[0] - 0.8))),
        Stage("life", [], ["load", "shape"]),
    ]
    simulators = {
        "flow": lambda h, x: h[0] + np.sin(x[0]),
        "life": lambda h, _: h[0] ** 2 + (h[1] - 0.25) ** 2,
    }
    result = minimize_network(simulators, stages, PAIRS[:2], 22, progress=False)
    assert result.x == pytest.approx([0.5, np.arcsin(0.55)], abs=0.02)


def test_an_error_at_a_simulated_h_fails_that_run_with_its_message():
    optimizer = NestedOptimizer(PAIRS, [0, 1], outer=Cheap(kinked))
    optimizer.tell([0.5, 0.5, 0.5], [-1.0, 0.0])
    (record,) = optimizer.runs
    assert record.status == "failed" and "ArithmeticError" in record.reason
    assert record.outputs["inner"] == (-1, 0)


def test_mistakes_are_refused_before_any_run():
    with pytest.raises(TypeError, match=r"takes \(h, x\)"):
        run(Cheap(lambda h: h[0]), first=pytest.fail)
    with pytest.raises(TypeError, match="without calling it"):
        Cheap(0.5)
    with pytest.raises(TypeError, match="Pass Cheap"):
        NestedOptimizer(PAIRS, outer=outer)


def test_a_model_predicts_through_it_as_through_the_same_tensor_function():
    X, H, _ = runs()
    x = points(3, seed=2)[:, None]

    def on_tensors(Z):
        return outer(Z.movedim(-1, 0), Z[..., 2:].movedim(-1, 0))[..., None]

    def network(function):
        stages = [Stage("h", [0, 1]), Stage("f", [2], ["h"], function=function)]
        return fit_nested_model(NetworkModel(stages, X, {"h": H}))

    learned = KrigingModel(X[:, :2], H, transform="auto").fit()
    joined = NestedModel.from_models(learned, Cheap(outer))
    expected = network(on_tensors).posterior(x)
    for model in (network(Cheap(outer)), joined):
        torch.testing.assert_close(model.posterior(x).mean, expected.mean)
        acquisition = qLogNestedExpectedImprovement(model, 0.0, sampler(32))
        assert_gradient_matches_differences(acquisition, x)


def test_a_network_without_any_simulator_is_still_solved():
    bowl = {"f": Cheap(lambda x: np.square(x - 0.3).sum())}
    stages = [Stage("f", [0, 1])]
    assert minimize_network(bowl, stages, [(0, 1)] * 2, 8, progress=False).fun < 1e-6
