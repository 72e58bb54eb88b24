"""Every front end converts categories through `Space`."""

import numpy as np
import pytest

from botorch_nested import Choice, Variable
from botorch_nested.study.space import Space

SPACE = Space(
    {
        "resin": Choice(["epoxy", "peek"]),
        "plies": Choice([4, 8]),
        "n": Variable(1, 9, integer=True),
        "t": (0, 1),
    }
)


def test_a_point_is_decoded_as_it_was_stated_and_encoded_again():
    values = SPACE.named([1.0, 8.0, 3.0, 1.0])
    assert repr(values) == "{'resin': 'peek', 'plies': 8, 'n': 3, 't': 1.0}"
    assert [SPACE.encode(*item) for item in values.items()] == [1, 8, 3, 1]


def test_rows_are_decoded_by_column():
    values = SPACE.named(np.array([[3.0, 1], [5, 0]]), columns=[2, 0])
    assert values["n"].tolist() == [3, 5]
    assert values["resin"].tolist() == ["peek", "epoxy"]


def test_a_retired_category_keeps_a_position_and_an_unknown_one_is_refused():
    space = SPACE.with_retired({"resin": ["bmi"]})
    assert space.encode("resin", "bmi") == 2 and space.decode("resin", 2.0) == "bmi"
    with pytest.raises(ValueError, match=r"resin = 'bmi'. Use one of \['epoxy', 'peek"):
        SPACE.encode("resin", "bmi")
