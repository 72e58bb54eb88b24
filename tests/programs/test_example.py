"""The example runs on the real CalculiX, and agrees with beam theory."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from botorch_nested.cli import main

EXAMPLE = Path(__file__).parents[2] / "examples" / "panel"
STIFFNESS, MODULUS, WEIGHT = 70000 * 1800, 600, 2.7e-9 * 9810 * 600
BOLTS = np.array([400.0, 800, 1200])


def flexibility(loaded):
    """The deflections of a cantilever at the bolts, under unit forces."""
    near, far = (f.outer(BOLTS, loaded) for f in (np.minimum, np.maximum))
    return near**2 * (3 * far - near) / (6 * STIFFNESS)


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_the_panel_is_shaped_and_joined(tmp_path):
    leftovers = shutil.ignore_patterns("study.json", "study.runs*")
    file = (
        shutil.copytree(EXAMPLE, tmp_path / "a panel", ignore=leftovers) / "study.toml"
    )
    file.write_text(file.read_text().replace("budget = 30", "budget = 3"))
    assert main(["run", str(file)]) == 0
    sag = WEIGHT * BOLTS**2 * (6 * 1200**2 - 4800 * BOLTS + BOLTS**2) / (24 * STIFFNESS)
    runs = json.loads(file.with_suffix(".json").read_text())["runs"]
    assert len(runs) == 3
    for run in runs:
        *forces, shim = run["x"]
        gap = flexibility([600, 1000]) @ forces - sag
        np.testing.assert_allclose(run["outputs"]["shape"], gap, atol=0.05)
        pulls = np.linalg.solve(flexibility(BOLTS), [0, shim, 0] - gap)
        moments = np.maximum(BOLTS - np.c_[[0, 400, 800]], 0) @ pulls
        # CalculiX reports stresses at integration points, a little inside the strip.
        peak = np.abs(moments).max() / MODULUS
        assert 0.8 * peak < run["outputs"]["join"][0] < 1.02 * peak
