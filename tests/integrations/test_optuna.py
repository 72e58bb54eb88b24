import numpy as np
import optuna
import pytest
from helpers import inner, outer

from botorch_nested.integrations.optuna import NestedSampler, report_intermediates


def objective(trial):
    # Not in alphabetical order, in which Optuna hands the parameters over.
    h = inner(
        [
            trial.suggest_float("z", 0, 1),
            np.log10(trial.suggest_float("y", 1, 10, log=True)),
        ]
    )
    report_intermediates(trial, h)
    if trial.number == 4:
        raise RuntimeError("diverged")
    return -outer(h, [trial.suggest_int("a", 0, 100, step=20) / 100])


def test_a_stored_study_resumes_and_finds_the_maximum(tmp_path):
    for _ in range(2):
        study = optuna.create_study(
            storage=f"sqlite:///{tmp_path}/study.db",
            study_name="s",
            direction="maximize",
            sampler=NestedSampler(["z", "y"], n_init=10),
            load_if_exists=True,
        )
        study.optimize(objective, n_trials=13, catch=RuntimeError)
    assert study.best_value > -1e-3 and study.best_params["a"] == 40


def test_running_trials_get_distinct_points():
    study = optuna.create_study(
        direction="maximize", sampler=NestedSampler(["z", "y"], n_init=3)
    )
    study.optimize(objective, n_trials=4)
    assert len({study.ask().suggest_float("z", 0, 1) for _ in range(3)}) == 3


def test_a_trial_without_h_is_named():
    study = optuna.create_study(sampler=NestedSampler())
    with pytest.raises(ValueError, match="Trial 0 .* report_intermediates"):
        study.optimize(lambda trial: trial.suggest_float("x", 0, 1), n_trials=2)


def test_a_target_stops_a_study_that_hyperband_prunes():
    def objective(trial):
        report_intermediates(trial, [gap := trial.suggest_float("a", 0, 1)])
        return gap

    study = optuna.create_study(
        sampler=NestedSampler(["a"], target=5.0),
        pruner=optuna.pruners.HyperbandPruner(1, 9),
    )
    study.optimize(objective, n_trials=4)
    assert len(study.trials) == 1 and list(study.user_attrs.values()) == ["target"]
