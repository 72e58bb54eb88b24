import copy

import numpy as np
import pytest

from botorch_nested import Cheap, NestedOptimizer, minimize
from botorch_nested.study.data import StudyData
from botorch_nested.study.formulas import on_plain_arrays

X = np.linspace(0.03, 0.98, 12)
ORDINARY = np.sin(7 * X) + 1.5


def told(H, Y, **options):
    optimizer = NestedOptimizer([(0, 1)], **options)
    optimizer.tell(X, H, Y)
    return optimizer


def failed(optimizer):
    return [
        k for k, run in enumerate(optimizer.result().runs) if run.status == "failed"
    ]


def first_or_sentinel(h, _):
    return -1e10 if h[0] > 0.9 else h[0]


def ending_in(*values):
    return np.concatenate([ORDINARY[: -len(values)], values])


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    "sentinels",
    [
        [1e10],
        [-1e10],
        [-9999],
        [1e6, 1e6],
        [-1e6, -1e6],
        [1e10 + 0.3, 1e10 + 1.7],
        [1e30, -1e30, 1e10],
        [float(np.float32(9.96921e36))],
        [1e10] * 9,
    ],
)
def test_sentinels_fail_their_runs_and_stay_stored(sentinels, maximize):
    Y, first = ending_in(*sentinels), 12 - len(sentinels)
    optimizer = told(X, Y, maximize=maximize)
    result = optimizer.result()
    assert (
        failed(optimizer) == list(range(first, 12)) and result.Y[first:].isnan().all()
    )
    assert result.fun == (max if maximize else min)(Y[:first])
    assert [run.outputs["outer"][0] for run in optimizer.runs] == Y.tolist()


@pytest.mark.parametrize("width", [2, 50])
def test_a_sentinel_in_h_sets_aside_what_was_computed_from_it(width):
    H = np.outer(ORDINARY, np.arange(1, width + 1))
    H[-1, 1] = -1e10
    optimizer = told(H, H[:, 1] * np.pi)
    data = StudyData(optimizer._settings, optimizer._study)
    assert failed(optimizer) == [11]
    assert [len(data.stage_rows(s)[1]) for s in data.settings.stages] == [
        11,
        11,
    ]


@pytest.mark.parametrize(
    "values",
    [
        np.exp(60 * X),
        10.0 ** np.arange(12),
        np.minimum(np.exp(40 * X), 1e10),
        10.0 ** np.array([0, 1, 2, 1, 0, 2, -1, 1, 0, 2, 1, 6]),
        ending_in(-8.7654321e9),
        ending_in(-8.7654321e9, -8.7654321e9),
        ending_in(-1e6),
        ending_in(8.7654321e9),
        np.where(X > 0.5, 1e6, 0),
        1e10 + ORDINARY,
    ],
)
def test_true_values_are_not_sentinels(values):
    optimizer = told(X, values)
    assert failed(optimizer) == [] and optimizer.result().fun == values.min()


def test_a_fields_boundary_value_is_no_sentinel():
    field = 1500 * np.exp(-400 * np.maximum(np.linspace(0, 2, 40) - X[:, None] ** 9, 0))
    assert failed(told(field, ORDINARY)) == []
    # Without the rest of the field, one of its columns does look like a sentinel.
    assert failed(told(field[:, 4], ORDINARY)) == [10, 11]


def test_a_cheap_stages_sentinel_is_nan_to_the_search():
    optimizer = told(X, None, outer=Cheap(first_or_sentinel))
    settings = optimizer._settings
    cheap = on_plain_arrays(settings, optimizer._study, settings.stages[1]).function
    values = cheap.table(np.array([[0.5], [0.95]]), 1, 1)
    np.testing.assert_array_equal(values, [[0.5], [np.nan]])


def test_a_cheap_stage_that_an_earlier_release_pickled_keeps_its_sentinels():
    stage = told(X, None, outer=Cheap(first_or_sentinel)).model().stages[1]
    state = vars(stage.function.function)
    state["markers"] = state.pop("sentinels")
    values = copy.deepcopy(stage.function).table(np.array([[0.5], [0.95]]), 1, 1)
    np.testing.assert_array_equal(values, [[0.5], [np.nan]])


def test_the_search_goes_on_as_with_nan_and_says_so_once():
    def study(sentinel):
        def outer(h, _):
            return sentinel if h[0] > 0.8 else (h[0] - 0.3) ** 2

        return minimize(abs, outer, [(0, 1)], 10, n_init=8, progress=False)

    with pytest.warns(UserWarning, match=r"returned 1e\+10 .* Return NaN") as said:
        result = study(1e10)
    assert len(said) == 1 and result.X.tolist() == study(np.nan).X.tolist()
