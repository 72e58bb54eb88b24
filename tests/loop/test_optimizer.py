import numpy as np
import pandas as pd
import pytest
import torch
from helpers import PAIRS, advance, inner, outer, points, runs, simulate, tensor
from scipy.spatial.distance import pdist
from scipy.stats import qmc
from torch.testing import assert_close

from botorch_nested import (
    Constraint,
    NestedModel,
    NestedOptimizer,
    SearchExhaustedError,
    Stage,
    Variable,
    ask_together,
    minimize,
)
from botorch_nested.strategy.design import maximin_latin_hypercube


def optimizer(**options):
    return NestedOptimizer(PAIRS, **{"inner_dims": [0, 1], "n_init": 8} | options)


def test_the_papers_design_is_a_maximin_latin_hypercube_of_10d_points():
    study = NestedOptimizer(PAIRS, acquisition="paper")
    X = study.ask(31).numpy()[:30]
    assert [run.origin for run in study.runs] == ["design"] * 30 + ["fill"]
    assert (np.sort((X * 30).astype(int), 0) == np.arange(30)[:, None]).all()
    assert pdist(X).min() > max(
        pdist(qmc.LatinHypercube(3, rng=s).random(30)).min() for s in range(100)
    )
    assert not np.allclose(X, maximin_latin_hypercube(30, 3, seed=1))


def test_results_are_matched_out_of_order_and_rounded():
    study = advance(optimizer(), 8)
    X = torch.cat([study.ask(), study.ask(2)])
    assert torch.pdist(X).min() > 1e-4
    for row in (2, 0):
        rounded = [[float(f"{value:.6g}") for value in X[row]]]
        study.tell(rounded, *simulate(rounded))
    assert [run.status for run in study.runs[8:]] == ["done", "pending", "done"]
    assert_close(study.pending, X[1:2])


def test_rounding_is_matched_in_narrow_bounds_too():
    study = NestedOptimizer([(1000, 1001)])
    x = study.ask(2)[1].item()
    study.tell([1000.98765], [1], [1])
    study.tell(float(f"{x:.6g}"), 1, 1)
    assert [run.status for run in study.runs] == ["pending", "done", "done"]


@pytest.mark.parametrize(
    "convert", [np.array, lambda t: t, lambda t: torch.tensor(t).float(), pd.DataFrame]
)
def test_arrays_lists_and_integers_are_taken_as_tensors_are(convert):
    X, H, Y = [[1, 2], [3, 1], [2, 4], [0, 3]], [[3], [4], [6], [2]], [5, 2, 7, 4]
    study, reference = (NestedOptimizer([(0, 4), (0, 4)], n_init=3) for _ in range(2))
    study.tell(convert(X), convert(H), convert(Y))
    reference.tell(tensor(X), tensor(H), tensor(Y)[:, None])
    assert torch.equal(study.ask(), reference.ask())


def test_a_rejected_tell_changes_nothing():
    study = advance(optimizer(), 2)
    before, x = study.runs, [[0.1, 0.2, 0.3]]
    for arguments, message in [
        (([0.1, 0.2], [1, 2], 1), "n x 3"),
        (([0.1, np.nan, 0.3], [1, 2], 1), "Row 0 of X has x1 = nan"),
        ((x, [1, 2, 3], 1), "earlier runs have 2"),
        ((x * 2, [[1, 2]], [1, 2]), "H has shape"),
        ((x, [1, 2], "high"), "real numbers"),
        ((x, None, 1), "Pass them in H"),
    ]:
        with pytest.raises(ValueError, match=message):
            study.tell(*arguments)
    assert study.runs == before


@pytest.mark.parametrize(
    "options, message",
    [
        ({"bounds": np.eye(2)}, "list of pairs"),
        ({"bounds": {"a": (1, 0)}}, "bounds of 'a'"),
        ({"bounds": [Variable(0, 1, log=True)]}, "Make it positive"),
        ({"bounds": [Variable(0.5, 3, integer=True)]}, "whole numbers"),
        ({"inner_dims": ["z"]}, "no variable 'z'"),
        ({"acquisition": "ucb"}, "Unknown acquisition"),
        ({"kernel": "rbf"}, "Unknown kernel"),
        ({"noise": "yes"}, "Use 'learn'"),
        ({"n_init": 0}, "n_init is 0"),
        ({"costs": {"inner": 1}}, "positive cost"),
        ({"candidates": [[2, 0, 0]]}, "outside the bounds"),
        ({"constraints": [Constraint("h", high=1)]}, "names no stage"),
    ],
)
def test_bad_settings_are_refused_before_any_run(options, message):
    with pytest.raises(ValueError, match=message):
        NestedOptimizer(**{"bounds": PAIRS} | options)


def test_maximising_mirrors_minimising():
    X = points(10)
    (H, Y), down, up = simulate(X), optimizer(), optimizer(maximize=True)
    down.tell(X, H, Y)
    up.tell(X, H, -Y)
    assert_close(up.ask(2), down.ask(2), rtol=0, atol=1e-5)
    assert up.result().fun == -down.result().fun == -Y.min()


def test_h_without_y_still_teaches_the_inner_stage():
    study, X = advance(optimizer(), 8), points(2, seed=5)
    H, _ = simulate(X)
    study.tell(X[0], H[0], np.nan)
    study.tell(X[1], H[1])
    study.add_stage_runs("outer", [[5, 5, 0.5]], [outer([5, 5], [0.5])])
    model = study.model()
    assert isinstance(model, NestedModel)
    assert [run.status for run in study.runs[8:]] == ["failed", "paused"]
    assert [len(stage.train_X) for stage in model.models] == [10, 9]
    assert_close(model.inner.posterior(X[:, :2]).mean, tensor(H), rtol=0, atol=1e-4)
    assert model.outer.train_X[-1].tolist() == [5, 5, 0.5]
    assert study.ask().isfinite().all()


@pytest.mark.parametrize("value", [np.nan, 1e300])
def test_an_unusable_value_neither_enters_a_stage_nor_replaces_a_stored_one(value):
    study = advance(optimizer(), 2)
    with pytest.raises(ValueError, match="Row 0 holds NaN, inf or over 1e100"):
        study.add_stage_runs("outer", [[5, 5, 0.5]], [value])
    x = study.ask()
    study.tell(x, [1, 2])
    study.tell(x, [value, 2], 3)
    assert study.runs[-1].outputs == {"inner": (1, 2), "outer": (3,)}


def test_candidates_are_each_run_once_and_the_best_comes_early():
    candidates = points(150, seed=1)
    study = advance(optimizer(candidates=candidates), 16)
    assert torch.cdist(study.result().X, candidates, p=1).amin(1).max() == 0
    assert study.result().fun == simulate(candidates)[1].min()
    few = advance(optimizer(candidates=candidates[:10]), 10)
    assert len(few.result().X.unique(dim=0)) == 10
    with pytest.raises(SearchExhaustedError):
        few.ask()


@pytest.mark.parametrize(
    "acquisition", ["paper", "full", "exact", "product", "gaussian", "lcb", "eqi"]
)
def test_every_acquisition_improves_on_the_design(acquisition):
    best = (
        advance(optimizer(n_init=15, acquisition=acquisition), 21).result().best_so_far
    )
    assert best[-1] < best[14] / 2


def test_stacked_studies_agree_with_single_ones():
    def tell(study, X):
        # No trend may fit g exactly, or the score late in a search is rounding error.
        H, Y = simulate(X)
        study.tell(X, H, Y + 0.1 * np.sin(4 * H[:, 0] * H[:, 1]))

    alone, stacked = (
        [optimizer(seed=s, n_init=16) for s in range(3)] for _ in range(2)
    )
    for study in alone + stacked:
        tell(study, study.ask(16))
    # Both kinds of step are compared, however the schedule spaces them.
    for step in range(12):
        for single, member, X in zip(
            alone, stacked, ask_together(stacked), strict=True
        ):
            assert_close(single.ask(), X, rtol=0, atol=1e-5)
            tell(single, X)
            tell(member, X)
        if step >= 3 and {"local", "global"} <= {run.origin for run in stacked[0].runs}:
            return
    pytest.fail("The study took only one kind of step.")


def test_a_known_stage_is_computed_and_reads_the_users_units():
    stages = [
        Stage("h", ["a", "b"]),
        Stage(
            "f",
            ["c"],
            ["h"],
            function=lambda z: (z[..., :1] - 1.2) ** 2 + (z[..., 2:].log10() - 1) ** 2,
        ),
    ]
    study = NestedOptimizer(
        {"a": (0, 1), "b": (0, 1), "c": Variable(1, 1000, log=True)},
        stages=stages,
        n_init=8,
    )
    for _ in range(16):
        x = study.ask()[0]
        study.tell(x, inner(x.numpy()))
    assert study.result().fun < 1e-4
    assert study.result().params["c"] == pytest.approx(10, rel=0.03)


def test_the_summary_and_the_dataframe_show_the_runs():
    study = advance(optimizer(), 3)
    study.fail(study.ask(), "mesh error")
    study.ask()
    frame = study.to_dataframe()
    assert list(frame.columns[:6]) == [
        "x0",
        "x1",
        "x2",
        "inner[0]",
        "inner[1]",
        "outer",
    ]
    assert frame["status"].tolist() == ["done"] * 3 + ["failed", "pending"]
    assert f"Minimum {frame['outer'].min():.8g}" in repr(
        study
    ) and "mesh error" in repr(study)


def test_predictions_cover_the_truth():
    study, X = advance(optimizer(n_init=25), 25), points(100, seed=7)
    mean, low, high = study.predict(X)
    truth = tensor(simulate(X)[1])
    assert (mean - truth).abs().mean() < 0.02 * truth.std()
    assert ((low < truth) & (truth < high)).double().mean() > 0.85


@pytest.mark.parametrize("transform", [None, "log", {"inner": None}])
def test_a_study_keeps_its_transform_until_it_is_given_another(transform, tmp_path):
    def transforms(optimizer):
        return [member.transform for member in optimizer.model().models]

    path, (X, H, Y) = tmp_path / "study.json", runs()
    first = NestedOptimizer(PAIRS, [0, 1], path=path, transform=transform)
    first.tell(X, H.exp(), Y.exp())
    is_map = isinstance(transform, dict)
    expected = ["none", "auto"] if is_map else [transform or "none"] * 2
    for optimizer in (first, NestedOptimizer(PAIRS, [0, 1], path=path)):
        assert transforms(optimizer) == expected
    assert NestedOptimizer.open(path).ask().isfinite().all()
    changed = NestedOptimizer(PAIRS, [0, 1], path=path, transform="auto")
    assert transforms(changed) == ["auto", "auto"]


def test_the_papers_algorithm_is_untransformed_and_a_wrong_name_is_refused():
    optimizer = NestedOptimizer(PAIRS, [0, 1], acquisition="paper")
    optimizer.tell(*runs())
    assert [member.transform for member in optimizer.model().models] == ["none"] * 2
    with pytest.raises(ValueError, match="Unknown transform 'ln'"):
        NestedOptimizer(PAIRS, transform="ln")


def test_a_design_past_the_limit_on_runs_is_refused_and_such_a_budget_warns():
    with pytest.raises(ValueError, match="n_init is 6000"):
        NestedOptimizer([(0, 1)], n_init=6000)
    with pytest.warns(UserWarning, match="more than 5000 runs"):
        minimize(np.sin, lambda h, _: h[0], [(0, 1)], 6000, target=2, progress=False)
