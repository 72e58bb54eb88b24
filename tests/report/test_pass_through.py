import numpy as np
import pytest

from botorch_nested import Cheap, NestedOptimizer
from botorch_nested.cli import main
from botorch_nested.report.subject import Subject


@pytest.mark.parametrize(
    "function, lost",
    [
        (lambda h, _: {"gap": h["gap"]}, []),
        (lambda h, _: {"gap": max(h["gap"], 0.5)}, ["outer"]),
    ],
)
def test_a_stage_that_only_passes_on_an_output_needs_no_function(
    function, lost, spread, tmp_path, capsys
):
    path, X = tmp_path / "study.json", spread(20, 2)
    optimizer = NestedOptimizer([(0, 1)] * 2, outer=Cheap(function), path=path)
    optimizer.tell(X, [{"bow": np.sin(9 * b), "gap": a} for a, b in X])
    assert Subject.of_file(path).lost == lost
    assert main(["status", str(path)]) == 0
    assert main(["report", str(path), "-o", str(tmp_path / "report.html")]) == 0
    assert "x0 acts through inner.gap" in capsys.readouterr().out
