"""Each front end, on two objectives whose front is x from 0.2 to 0.6."""

import io

import numpy as np
import optuna
import pandas as pd
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig

from botorch_nested.cli import main
from botorch_nested.integrations.ax import configure_nested
from botorch_nested.integrations.optuna import NestedSampler, report_intermediates


def simulate(x):
    return {"h": 2 * x, "mass": (x - 0.2) ** 2, "life": -((x - 0.6) ** 2)}


def test_optuna_passes_on_its_directions_and_a_constraint():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        report_intermediates(trial, [2 * x])
        trial.set_constraint("short", x - 0.45)
        return simulate(x)["mass"], simulate(x)["life"]

    directions = ["minimize", "maximize"]
    study = optuna.create_study(directions=directions, sampler=NestedSampler(n_init=6))
    study.optimize(objective, n_trials=12)
    late = np.array([trial.params["x"] for trial in study.trials[-4:]])
    assert 0.19 < late.min() and late.max() < 0.451 and np.ptp(late) > 0.05


def test_ax_passes_on_its_objectives_and_a_threshold():
    client, tried = Client(), []
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
    client.configure_optimization("-mass, life", ["mass <= 0.04"])
    configure_nested(client, ["h"], n_init=6)
    for _ in range(11):
        ((number, point),) = client.get_next_trials(1).items()
        client.complete_trial(number, simulate(point["x"]))
        tried.append(point["x"])
    late = np.array(tried[-4:])
    assert 0.19 < late.min() and late.max() < 0.401 and np.ptp(late) > 0.05


def test_suggest_fills_the_front_and_predicts_each_objective(tmp_path, capsys):
    path, x = tmp_path / "runs.csv", np.array([0, 0.1, 0.2, 0.6, 0.7, 0.8, 0.9, 1])
    pd.DataFrame({"x": x} | simulate(x)).to_csv(path, index=False)
    command = [
        "suggest",
        str(path),
        "--inputs=x",
        "--intermediates=h",
        "--bounds=x=0:1",
    ]
    command += ["--objective=mass", "--objective=life"]
    assert main([*command, "--larger=life"]) == 0
    (row,) = pd.read_csv(io.StringIO(capsys.readouterr().out)).itertuples()
    truth = simulate(row.x)
    assert abs(row.x - 0.4) < 0.02
    np.testing.assert_allclose(
        [row.mass_predicted, row.life_predicted], [truth["mass"], truth["life"]], 1e-3
    )
    assert main([*command, "--larger=lief"]) == 2
    assert "lief is no objective" in capsys.readouterr().err
