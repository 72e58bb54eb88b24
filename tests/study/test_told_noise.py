import numpy as np
import pytest

from botorch_nested import NestedOptimizer
from botorch_nested.study.data import StudyData

X, H, Y = [[0.1], [0.5], [0.9]], [[1, 2], [3, 4], [5, 6]], [1, 2, 3]


def variances(optimizer, position):
    data = StudyData(optimizer._settings, optimizer._current())
    return data.stage_noise(data.settings.stages[position])


def test_told_noise_is_stored_and_its_gaps_take_the_mean(tmp_path):
    path = tmp_path / "study.json"
    NestedOptimizer([(0, 1)], path=path).tell(X, H, Y, noise={"outer": [1, np.nan, 3]})
    reopened = NestedOptimizer.open(path)
    assert variances(reopened, 0) is None
    assert variances(reopened, 1).tolist() == [[1], [2], [3]]


def test_gaps_take_the_declared_variance_and_rows_follow_the_stages_rows():
    optimizer = NestedOptimizer([(0, 1)], noise={"inner": [7, 8]})
    optimizer.tell(X[0], H[0], noise={"inner": 0.5})
    optimizer.tell(X[1], H[1], Y[1], noise={"inner": [1, np.nan]})
    optimizer.add_stage_runs("inner", X[2], H[2])
    assert variances(optimizer, 0).tolist() == [[1, 8], [0.5, 0.5], [7, 8]]


@pytest.mark.parametrize("variance, noisy", [(0.1, True), (0, False), (np.nan, False)])
def test_only_a_positive_variance_makes_a_study_noisy(variance, noisy):
    optimizer = NestedOptimizer([(0, 1)])
    optimizer.tell([[0.5]] * 3, [[1]] * 3, Y, noise={"outer": variance})
    data = StudyData(optimizer._settings, optimizer._current())
    assert data.is_noisy == noisy == (data.conflict() is None)


@pytest.mark.parametrize(
    "noise, message",
    [
        (0.1, "Map simulated stages"),
        ({"middle": 1}, "Map simulated stages"),
        ({"inner": [1, 2, 3]}, "broadcast to the 3 x 2"),
        ({"outer": -1}, "0 or more"),
    ],
)
def test_bad_noise_is_refused(noise, message):
    with pytest.raises(ValueError, match=message):
        NestedOptimizer([(0, 1)]).tell(X, H, Y, noise=noise)
