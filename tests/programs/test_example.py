"""The examples run on the real CalculiX and ngspice, and agree with theory."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from botorch_nested.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
STIFFNESS, MODULUS, WEIGHT = 70000 * 1800, 600, 2.7e-9 * 9810 * 600
BOLTS = np.array([400.0, 800, 1200])


def flexibility(loaded):
    """The deflections of a cantilever at the bolts, under unit forces."""
    near, far = (f.outer(BOLTS, loaded) for f in (np.minimum, np.maximum))
    return near**2 * (3 * far - near) / (6 * STIFFNESS)


def by_beam_theory(middle, outer, shim):
    """The gaps at the bolts, and the peak stress of joining."""
    sag = WEIGHT * BOLTS**2 * (6 * 1200**2 - 4800 * BOLTS + BOLTS**2) / (24 * STIFFNESS)
    gap = flexibility([600, 1000]) @ [middle, outer] - sag
    pulls = np.linalg.solve(flexibility(BOLTS), [0, shim, 0] - gap)
    moments = np.maximum(BOLTS - np.c_[[0, 400, 800]], 0) @ pulls
    return gap, np.abs(moments).max() / MODULUS


def copied(example, folder):
    leftovers = shutil.ignore_patterns("study*.json", "study.runs*")
    return shutil.copytree(EXAMPLES / example, folder, ignore=leftovers) / "study.toml"


def three_runs(example, folder):
    file = copied(example, folder)
    file.write_text(file.read_text().replace("budget = 30", "budget = 3"))
    assert main(["run", str(file)]) == 0
    runs = json.loads(file.with_suffix(".json").read_text())["runs"]
    assert len(runs) == 3
    return runs


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_filter_follows_its_transfer_function(tmp_path):
    for run in three_runs("filter", tmp_path / "a filter"):
        (r1, r2, c1), c2, lag = run["x"], 1e-9, 1 / (2e6 * np.pi)
        passive = [r1 * r2 * c1 * c2, r1 * c1 + (r1 + r2) * c2, 1]
        system = [1], np.polysub(np.polymul(passive, [lag, 1]), [r1 * c1, 0])
        _, gain = signal.freqs(*system, 2e3 * np.pi * np.array([20, 1, 2]))
        outputs = run["outputs"]
        np.testing.assert_allclose(
            outputs["sweep"], 20 * np.log10(abs(gain)), atol=0.02
        )
        peak = signal.step(system, T=np.linspace(0, 0.01, 5000))[1].max()
        assert outputs["overshoot"] == pytest.approx([100 * (peak - 1)], abs=0.05)


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_the_panel_is_shaped_and_joined(tmp_path):
    for run in three_runs("panel", tmp_path / "a panel"):
        gap, peak = by_beam_theory(*run["x"])
        np.testing.assert_allclose(run["outputs"]["shape"], gap, atol=0.05)
        # CalculiX reports stresses at integration points, a little inside the strip.
        assert 0.8 * peak < run["outputs"]["join"][0] < 1.02 * peak


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_both_meshes_of_the_panel_follow_theory_and_the_fine_one_more_closely(tmp_path):
    file = copied("panel_meshes", tmp_path / "meshes")
    assert main(["run", str(file), "--check"]) == 0
    for mesh in ("coarse", "fine"):
        at = ["middle=3", "outer=4", "shim=0.5", f"mesh={mesh}"]
        assert main(["run", str(file), "--at", *at]) == 0
    coarse, fine = json.loads(file.with_suffix(".json").read_text())["runs"]
    gap, peak = by_beam_theory(3, 4, 0.5)
    np.testing.assert_allclose(fine["outputs"]["shape"], gap, atol=0.05)
    assert (
        0.5 * peak
        < coarse["outputs"]["join"][0]
        < fine["outputs"]["join"][0]
        < 1.02 * peak
    )
