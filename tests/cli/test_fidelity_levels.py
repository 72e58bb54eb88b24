"""`suggest` and `run --check` with several fidelities."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest

from botorch_nested import Fidelity, NestedOptimizer
from botorch_nested.cli import main

ROLES = "--inputs a mesh --intermediates h --objective y --bounds a=0:1 --n-init 5"
STUDY = """
minimize = "y"
{head}
[variables]
a = [0, 1]
mesh = {{ fidelity = {{ coarse = 0.1, medium = 0.3, fine = 1 }} }}
[stages.s]
inputs = ["a", "mesh"]
command = ["sh", "../../../solve.sh", "{{{{a}}}}", "{{{{mesh}}}}"]
outputs = ["y"]
"""


@pytest.fixture
def suggest(tmp_path, capsys):
    def call(table, levels="mesh=coarse:0.05,fine:1", status=0):
        (path := tmp_path / "runs.csv").write_text(table)
        flags = [*ROLES.split(), "--fidelity", levels]
        assert main(["suggest", str(path), *flags]) == status
        out, err = capsys.readouterr()
        return err if status else pd.read_csv(io.StringIO(out))

    return call


@pytest.mark.parametrize("names", [("coarse", "fine"), (8, 64)])
def test_a_table_is_filled_as_the_loop_would_ask(suggest, names):
    fidelity = Fidelity(dict(zip(names, (0.05, 1), strict=True)))
    optimizer = NestedOptimizer(
        {"a": (0, 1), "mesh": fidelity}, ["a", "mesh"], n_init=5
    )
    table = pd.DataFrame(columns=["a", "mesh", "h", "y"])
    for _ in range(6):
        rows = suggest(table.to_csv(index=False), "mesh={}:0.05,{}:1".format(*names))
        X = optimizer.ask(len(rows))
        np.testing.assert_allclose(rows.a, X[:, 0], atol=1e-6)
        assert rows.mesh.tolist() == [names[k] for k in fidelity.level(X[:, 1].numpy())]
        true_runs = (table.mesh == names[1]).sum()
        assert rows.y_predicted.notna().all() == (true_runs >= 3)
        rows = rows[["a", "mesh"]].assign(a=X[:, 0].numpy())
        rows["h"] = np.sin(3 * rows.a) + 0.2 * (rows.mesh == names[0]) * (1 + rows.a)
        rows["y"] = (rows.h - 0.5) ** 2
        optimizer.tell(X, rows[["h"]], rows.y)
        table = pd.concat([table, rows]) if len(table) else rows
    assert table.mesh[:7].tolist() == 5 * [names[0]] + 2 * [names[1]]
    assert true_runs >= 3


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ("mesh=coarse,fine", "Write COLUMN=LEVEL:COST"),
        ("grid=coarse:0.1,fine:1", "COLUMN is one of"),
        ("mesh=fine:1", "Map 2 to 16 levels"),
        ("mesh=fine:1,coarse:0.1", "positive and rising"),
        ("mesh=coarse:low,fine:1", "positive and rising"),
        ("mesh=8:0.1,8.0:0.5,64:1", "twice"),
        ("a=coarse:0.1,fine:1", "twice"),
        ("mesh=rough:0.1,fine:1", "coarse"),
    ],
)
def test_bad_levels_are_refused(suggest, levels, message):
    assert message in suggest("a,mesh,h,y\n0.5,coarse,1,2\n", levels, status=2)


@pytest.mark.skipif(not shutil.which("sh"), reason="the program uses sh")
@pytest.mark.parametrize(
    ("head", "flags", "broken", "expected"),
    [
        ("", [], "", ["coarse", "medium", "fine"]),
        ("", [], "medium", ["coarse", "medium"]),
        (
            "initial = [{ a = 0.25, mesh = 'fine' }]",
            [],
            "",
            ["coarse", "medium", "fine"],
        ),
        ("", ["--at", "a=0.25", "mesh=medium"], "", ["medium"]),
    ],
)
def test_a_check_runs_one_point_at_each_level(tmp_path, head, flags, broken, expected):
    calls, study = tmp_path / "calls", tmp_path / "study.toml"
    script = f'echo $1 $2 >> "{calls}"; [ $2 != "{broken}" ] && echo y = $1'
    (tmp_path / "solve.sh").write_text(script)
    study.write_text(STUDY.format(head=head))
    assert main(["run", str(study), "--check", *flags]) == int(bool(broken))
    points, levels = zip(*map(str.split, calls.read_text().splitlines()), strict=True)
    assert list(levels) == expected and len(set(points)) == 1
    assert (points[0] == "0.25") == bool(head or flags)
    assert not study.with_suffix(".json").exists()
