"""The design problems: their physics and their runner."""

import numpy as np
import pytest

from benchmarks import records
from benchmarks.design_problem import geothermal, lens, trials


def test_a_quarter_wave_cap_reflects_what_the_textbook_says():
    reflectance = lens.stack(np.array([550 / 4 / 1.38, 0, 0, 0, 0]))[5]
    assert reflectance == pytest.approx(
        100 * ((1.52 - 1.38**2) / (1.52 + 1.38**2)) ** 2
    )


@pytest.mark.parametrize("fluid", range(len(geothermal.FLUIDS)))
def test_the_plant_makes_a_usual_share_of_what_the_second_law_allows(fluid):
    pytest.importorskip("CoolProp")
    hot, cold = 273.15 + geothermal.BRINE, 273.15 + geothermal.AIR
    exergy = geothermal.BRINE_FLOW / 1e3 * (hot - cold - cold * np.log(hot / cold))
    assert 0.25 < geothermal.cycle(np.array([100, 5, 5, 32, fluid]))[0] / exergy < 0.5


def test_the_runner_repeats_no_stored_trial(tmp_path):
    path = tmp_path / "trials.jsonl"
    trials.run("lens", ["Optuna, constraint"], path, budget=2, seeds=3)
    trials.run("lens", ["Optuna, constraint", "ours"], path, budget=2, seeds=3)
    assert [len(trial["values"]) for trial in records.load(path)] == [2] * 6
