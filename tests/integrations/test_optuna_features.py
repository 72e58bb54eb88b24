import math
import pickle

import optuna
import pandas as pd
import pytest
from optuna.distributions import FloatDistribution
from optuna.exceptions import ExperimentalWarning
from optuna.trial import TrialState

from botorch_nested import Constraint
from botorch_nested.integrations import optuna as adapter
from botorch_nested.integrations.optuna import NestedSampler, report_intermediates

# A design that never ends, for tests that need no model.
NO_MODEL = 40


def objective(trial, force=(0, 1), shim=(0, 1)):
    gap = trial.suggest_float("force", *force) ** 2
    report_intermediates(trial, [gap])
    return (gap - 0.3) ** 2 + (trial.suggest_float("shim", *shim) - gap) ** 2


def new_study(n_init=NO_MODEL, **options):
    return optuna.create_study(
        sampler=NestedSampler(["force"], n_init=n_init), **options
    )


def points(study):
    return [tuple(trial.params.values()) for trial in study.trials]


@pytest.fixture
def worker(tmp_path):
    """Opens one stored study as another process would."""
    options = {"storage": f"sqlite:///{tmp_path}/study.db", "study_name": "s"}
    return lambda: new_study(load_if_exists=True, **options)


def test_workers_share_no_point_even_before_the_space_is_known(worker):
    for _ in range(2):
        trials = [worker().ask() for _ in range(2)]
        assert len({trial.suggest_float("force", 0, 1) for trial in trials}) == 2
        for trial in trials:
            trial.study.tell(trial, objective(trial))
    assert len(set(points(worker()))) == 4


def test_a_trial_that_dies_in_its_inner_stage_is_a_failure_after_a_restart(
    worker, told
):
    def crash(trial):
        raise RuntimeError(trial.suggest_float("force", 0, 1))

    worker().optimize(objective, 1)
    for _ in range(3):
        worker().optimize(crash, 1, catch=RuntimeError)
    assert [record.failed for record in told] == [False, True, True]
    assert len({point[0] for point in points(worker())}) == 4


@pytest.mark.parametrize("slow", [0, 1])
def test_workers_that_propose_at_once_get_different_points(monkeypatch, slow):
    study = new_study()
    study.optimize(objective, 1)
    trials, store = [study.ask(), study.ask()], adapter.store_proposal

    def overtaken(*arguments):
        monkeypatch.setattr(adapter, "store_proposal", store)
        objective(trials[1 - slow])
        store(*arguments)

    # Separate processes share no lock.
    monkeypatch.setattr(adapter, "_PROPOSING", adapter.threading.RLock())
    monkeypatch.setattr(adapter, "store_proposal", overtaken)
    objective(trials[slow])
    assert len(set(points(study))) == 3


def test_hyperband_hides_no_trial(told):
    def reporting(trial):
        trial.report(value := objective(trial), 1)
        trial.should_prune()
        return value

    study = new_study(study_name="h", pruner=optuna.pruners.HyperbandPruner(1, 27))
    study.optimize(reporting, 12)
    assert len(told) == 11 and len(set(points(study))) == 12


def test_a_constraint_moves_the_optimum_to_its_edge():
    def constrained(trial):
        value = objective(trial)
        trial.set_constraint("force", 0.8 - trial.params["force"])
        return value

    study = new_study(n_init=6)
    study.optimize(constrained, 16)
    assert study.best_value == pytest.approx((0.8**2 - 0.3) ** 2, abs=0.01)


def test_constraints_are_read_by_name_whenever_they_appear(told):
    given = iter([{}, {"b": 2, "a": -1}, {"a": 3, "b": math.inf}, {"b": -2}, {}])

    def constrained(trial):
        for name, value in next(given).items():
            trial.set_constraint(name, value)
        return objective(trial)

    own = Constraint("inner", high=0.9)
    sampler = NestedSampler(["force"], n_init=NO_MODEL, constraints=own)
    with pytest.warns(UserWarning, match="Trial 0: not|count as meeting") as caught:
        optuna.create_study(sampler=sampler).optimize(constrained, 5)
    assert sorted(str(w.message)[:7] for w in caught) == ["Trial 0", "Trials "]
    assert [record.y[1:] for record in told] == [[-1, 2], [3, 2], [-2, -2]]


@pytest.mark.parametrize("force", [(0, 2), (0.6, 0.7), (2, 3), (0.5, 0.5)])
def test_a_changed_range_keeps_the_earlier_trials(told, force):
    study = new_study()
    study.optimize(objective, 3)
    study.optimize(lambda trial: objective(trial, force), 4)
    assert [set(record.x) for record in told] == list(map(set, points(study)[:-1]))
    assert all(force[0] <= point[0] <= force[1] for point in points(study)[3:])
    assert len(set(points(study))) == 7


def test_a_pinned_range_can_be_opened_again(told):
    study = new_study()
    study.optimize(lambda trial: objective(trial, force=(0.5, 0.5)), 3)
    assert [len(record.x) for record in told] == [1, 1]
    study.optimize(objective, 2)
    assert [tuple(record.x) for record in told] == points(study)[:-1]


def test_a_range_that_follows_another_parameter_is_searched(told):
    def following(trial):
        return objective(trial, shim=(0, trial.suggest_float("force", 0, 1)))

    study = new_study()
    study.optimize(following, 6)
    assert [tuple(record.x) for record in told] == points(study)[:-1]
    assert all(shim <= force for force, shim in points(study))


def test_the_rest_of_an_enqueued_trial_is_optimised_for_it():
    study = new_study(n_init=14)
    study.optimize(objective, 14)
    study.enqueue_trial({"force": 0.55})
    study.optimize(objective, 1)
    assert points(study)[-1] == (0.55, pytest.approx(0.55**2, abs=0.1))


def test_a_partly_fixed_sampler_searches_the_rest():
    study = new_study(n_init=4)
    study.optimize(objective, 4)
    with pytest.warns(ExperimentalWarning):
        study.sampler = optuna.samplers.PartialFixedSampler(
            {"force": 0.8}, study.sampler
        )
    with pytest.warns(UserWarning, match="Trials 0, 1, 2, 3: not modelled, as 'force'"):
        study.optimize(objective, 10)
    assert min(abs(shim - 0.64) for _, shim in points(study)[4:]) < 0.01


def test_a_retried_trial_no_longer_counts_as_failed():
    def next_point(*states):
        study = new_study(n_init=3)
        study.optimize(objective, 3)
        for state in states:
            study.enqueue_trial({"force": 0.55, "shim": 0.4})
            value = objective(trial := study.ask())
            study.tell(trial, value if state == TrialState.COMPLETE else None, state)
        study.optimize(objective, 1)
        return points(study)[-1]

    retried = next_point(TrialState.FAIL, TrialState.COMPLETE)
    assert retried == next_point(TrialState.COMPLETE)


def test_a_study_goes_on_once_h_is_reported(told):
    study = new_study()
    with pytest.raises(ValueError, match="Trial 0 .* report_intermediates"):
        study.optimize(lambda trial: trial.suggest_float("force", 0, 1), 3)
    assert len(study.trials) == 1
    with pytest.warns(UserWarning, match="Trial 0: not modelled|'shim' at random"):
        study.optimize(objective, 3)
    assert [tuple(record.x) for record in told] == points(study)[1:-1]


def test_an_added_trial_without_h_is_warned_of_once(told):
    study, params = new_study(), {"force": 0.5, "shim": 0.5}
    ranges = dict.fromkeys(params, FloatDistribution(0, 1))
    study.add_trial(optuna.create_trial(params=params, distributions=ranges, value=1))
    with pytest.warns(UserWarning, match="Trial 0: not modelled") as caught:
        study.optimize(objective, 3)
    assert len(caught) == 1 and len(told) == 2


def test_a_study_goes_on_when_h_gains_an_output(told):
    def wider(trial):
        value = objective(trial)
        report_intermediates(trial, [trial.params["force"] ** k for k in (2, 3)])
        return value

    study = new_study()
    study.optimize(objective, 2)
    with pytest.warns(UserWarning, match="Trials 0, 1: not modelled.* later trials"):
        study.optimize(wider, 3)
    assert [record.h.values.size for record in told] == [2, 2]


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_named_outputs_are_matched_and_constrained_by_name(container):
    def last_point(report, output):
        def function(trial):
            value, force = objective(trial), trial.params["force"]
            report_intermediates(trial, report(trial, force**2, 3 * force))
            return value

        constraint = Constraint("inner", output, high=1)
        sampler = NestedSampler(["force"], n_init=4, constraints=[constraint])
        study = optuna.create_study(sampler=sampler)
        study.optimize(function, 5)
        return points(study)[-1]

    def shuffled(trial, gap, mass):
        pairs = [("gap", gap), ("mass", mass)]
        return container(dict(pairs[::-1] if trial.number % 2 else pairs))

    assert last_point(shuffled, "mass") == last_point(lambda _, *h: list(h), 1)


@pytest.mark.parametrize(
    "constraint, message",
    [("force + shim <= 2", "labels of h vary"), ("gap <= 2", "h that later trials")],
)
def test_labels_that_vary_are_positions_unless_a_name_is_read(constraint, message):
    def function(trial):
        value = objective(trial)
        labels = ["gap", "bow" if trial.number else "sag"]
        report_intermediates(trial, pd.Series([value, 1.0], labels))
        return value

    space = dict.fromkeys(["force", "shim"], FloatDistribution(0, 1))
    sampler = NestedSampler(search_space=space, constraints=constraint, n_init=NO_MODEL)
    with pytest.warns(UserWarning, match=message):
        optuna.create_study(sampler=sampler).optimize(function, 3)


@pytest.mark.parametrize(
    "path",
    ["axes Options", "axes Levels", "axes Held", "axes Grid", "problem HostTrial"],
)
def test_classes_in_old_pickles_are_found(path):
    module, name = path.split()
    stored = f"cbotorch_nested.integrations.{module}\n{name}\n."
    assert isinstance(pickle.loads(stored.encode()), type)


def with_choice(trial):
    trial.suggest_categorical("resin", ["epoxy", "peek"])
    return objective(trial)


def with_branch(trial):
    if trial.number % 2:
        trial.suggest_float("bow", 0, 1)
    return objective(trial)


def on_two_points(trial):
    report_intermediates(trial, force := trial.suggest_int("force", 0, 1))
    return force


def always_pruned(trial):
    objective(trial)
    raise optuna.TrialPruned


@pytest.mark.parametrize(
    "function, message",
    [
        (with_branch, "'bow' at random"),
        (on_two_points, "Every point has been run.* at random"),
        (always_pruned, "No trial has completed.* at random"),
    ],
)
def test_nothing_turns_random_without_a_warning(function, message):
    with pytest.warns(UserWarning, match=message):
        new_study().optimize(function, 4)


def test_a_categorical_may_be_named_as_inner(told):
    sampler = NestedSampler(["force", "resin"], n_init=NO_MODEL)
    optuna.create_study(sampler=sampler).optimize(with_choice, 3)
    assert [len(record.x) for record in told] == [3, 3]


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"constraints_func": abs}, TypeError, "set_constraint"),
        ({"n_startup_trials": 3}, TypeError, "no option 'n_startup_trials'.*n_init"),
        ({"maximize": True}, TypeError, "direction"),
        ({"n_init": 0}, ValueError, "n_init is 0"),
    ],
)
def test_a_wrong_option_is_refused_before_any_trial(options, error, message):
    with pytest.raises(error, match=message):
        NestedSampler(**options)


def test_a_misspelt_parameter_and_five_objectives_are_refused():
    with pytest.raises(ValueError, match="no parameter 'froce'"):
        optuna.create_study(sampler=NestedSampler(["froce"])).optimize(objective, 2)
    with pytest.raises(ValueError, match="limit is 4"):
        new_study(directions=["minimize"] * 5).optimize(objective, 1)
