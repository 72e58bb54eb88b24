import math
import re
import warnings
from contextlib import contextmanager

import pytest
from ax.api.client import Client
from ax.core import (
    Arm,
    ChoiceParameter,
    Data,
    Experiment,
    FixedParameter,
    ParameterType,
    RangeParameter,
    SearchSpace,
)
from ax.core.parameter import DerivedParameter
from ax.exceptions.core import SearchSpaceExhausted, UnsupportedError, UserInputError
from pandas import DataFrame

from botorch_nested import Fidelity, NestedOptimizer
from botorch_nested.integrations.ax import best_at_target, configure_nested

FLOAT = ParameterType.FLOAT
# A design that never ends, for tests that need no model.
NO_MODEL = 40


@contextmanager
def one_warning(pattern):
    """Unlike `pytest.warns`, this keeps the filters for Ax's own deprecations."""
    with warnings.catch_warnings(
        record=True, action="always", category=UserWarning
    ) as seen:
        yield
    (warning,) = seen
    assert re.search(pattern, str(warning.message))


def span(name, low=0, high=1, **options):
    return RangeParameter(name, FLOAT, low, high, **options)


def new_client(*parameters, inner=("force",), random_seed=None, **options):
    """Return a client and its experiment."""
    by_name = {p.name: p for p in (span("force"), span("shim"), *parameters)}
    experiment = Experiment(SearchSpace(list(by_name.values())), name="e")
    client = Client(random_seed=random_seed)
    client.set_experiment(experiment)
    client.configure_optimization("-stress")
    configure_nested(client, ["gap"], inner, **{"n_init": NO_MODEL, **options})
    return client, experiment


def simulate(point):
    gap = point["force"] ** 2
    return {"gap": gap, "stress": (gap - 0.3) ** 2 + (point["shim"] - gap) ** 2}


def advance(client, count, **options):
    points = []
    for _ in range(count):
        ((index, point),) = client.get_next_trials(1, **options).items()
        client.complete_trial(index, simulate(point))
        points.append(point)
    return points


def distinct(points):
    return len({tuple(point.values()) for point in points})


def test_rounded_ranges_repeat_no_trial():
    client, _ = new_client(span("force", digits=1), span("shim", digits=1), n_init=6)
    points = advance(client, 14)
    assert distinct(points) == 14
    assert min(simulate(point)["stress"] for point in points) < 0.01


def test_a_rounded_log_range_is_run_to_its_end():
    force = span("force", 0.1, 0.7, digits=1, log_scale=True)
    client, _ = new_client(force, FixedParameter("shim", FLOAT, 0.5))
    forces = sorted(point["force"] for point in client.get_next_trials(7).values())
    assert forces == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
    with pytest.raises(SearchSpaceExhausted):
        client.get_next_trials(1)


def test_a_logit_range_is_spread_evenly_in_its_log_odds():
    client, _ = new_client(span("force", 0.001, 0.999, logit_scale=True), n_init=6)
    forces = [point["force"] for point in client.get_next_trials(6).values()]
    shares = [math.log(p / (1 - p)) / math.log(999) / 2 + 0.5 for p in forces]
    assert sorted(int(6 * share) for share in shares) == list(range(6))


def test_the_clients_seed_is_used_and_saved(tmp_path):
    def first(**options):
        return advance(new_client(**options)[0], 1)

    assert first(random_seed=7) == first(seed=7) != first()
    assert first(random_seed=7, seed=0) == first()
    new_client(random_seed=7)[0].save_to_json_file(path := str(tmp_path / "ax.json"))
    assert advance(Client.load_from_json_file(path), 1) == first(seed=7)


def test_a_baseline_without_h_is_warned_of_once_and_not_repeated(told):
    (design_point,) = advance(new_client()[0], 1)
    client, _ = new_client()
    client.complete_trial(client.attach_baseline(design_point), {"stress": 1.0})
    with one_warning("Trial 0: not modelled.*'gap'"):
        points = advance(client, 3)
    assert len(told) == 2
    assert distinct([design_point, *points]) == 4


@pytest.mark.parametrize("gap", [0.2, math.nan])
def test_h_that_is_never_reported_stops_with_advice_that_works(gap):
    client, _ = new_client()
    client.complete_trial(*client.get_next_trials(1), {"stress": 1.0})
    with pytest.raises(ValueError, match="Trial 0 lacks 'gap'.*attach_data.*NaN"):
        client.get_next_trials(1)
    client.attach_data(0, {"gap": gap})
    assert distinct(advance(client, 2)) == 2


def test_a_later_proposal_without_h_counts_as_failed(told):
    client, _ = new_client()
    advance(client, 1)
    client.complete_trial(*client.get_next_trials(1), {"stress": 1.0})
    with one_warning("Trial 1: counted as failed"):
        client.get_next_trials(1)
    assert [record.failed for record in told] == [False, True]


def test_a_fixed_simulator_goes_on_after_a_failed_design():
    client, _ = new_client(n_init=3)
    failed = client.get_next_trials(3)
    for index in failed:
        client.mark_trial_failed(index)
    with one_warning("All 3 runs so far have failed"):
        points = advance(client, 1)
    assert distinct([*failed.values(), *points, *advance(client, 2)]) == 6


@pytest.mark.parametrize(
    "marking, progression, h, failed",
    [
        ("mark_trial_failed", None, None, True),
        ("mark_trial_abandoned", None, None, True),
        ("mark_trial_early_stopped", None, [0.2], True),
        ("mark_trial_early_stopped", 3, None, True),
        (None, None, [0.2], False),
        (None, 3, None, False),
    ],
)
def test_only_final_data_that_ax_trusts_is_used(told, marking, progression, h, failed):
    client, _ = new_client()
    (index,) = client.get_next_trials(1)
    client.attach_data(index, {"gap": 0.2, "stress": -9.0}, progression)
    if marking:
        getattr(client, marking)(index)
    client.get_next_trials(1)
    assert [(r.h, r.y, r.failed) for r in told] == [(h, None, failed)]


def test_a_curve_counts_by_its_last_value(told):
    client, _ = new_client()
    (index,) = client.get_next_trials(1)
    client.attach_data(index, {"gap": 9.0, "stress": 9.0}, progression=1)
    client.complete_trial(index, {"gap": 0.2, "stress": 0.5}, progression=2)
    client.get_next_trials(1)
    assert [(record.h, record.y) for record in told] == [([0.2], [0.5])]


def test_stale_trials_and_abandoned_arms_are_not_modelled(told):
    client, experiment = new_client()
    arms = [Arm({"force": force, "shim": 0.5}) for force in (0.1, 0.2, 0.3)]
    experiment.new_trial().add_arm(arms[0]).mark_stale()
    batch = experiment.new_batch_trial().add_arms_and_weights(arms[1:])
    batch.mark_running(no_runner_required=True).mark_arm_abandoned("1_1")
    rows = [
        {"arm_name": arm, "metric_name": name, "metric_signature": name}
        for arm in ("1_0", "1_1")
        for name in ("gap", "stress")
    ]
    table = DataFrame(rows).assign(trial_index=1, mean=1.0, sem=math.nan)
    experiment.attach_data(Data(df=table))
    batch.mark_completed()
    client.get_next_trials(1)
    assert [record[:4] for record in told] == [
        ([0.2, 0.5], [1.0], [1.0], False),
        ([0.3, 0.5], None, None, True),
    ]


def test_standard_errors_reach_the_loop_as_variances():
    client, _ = new_client(n_init=5)
    optimizer = NestedOptimizer([(0, 1)] * 2, [0], n_init=5)
    for sem in (0.5, 0.25, 0.0, math.nan, 0.125):
        ((index, point),) = client.get_next_trials(1).items()
        gap, stress = simulate(point).values()
        client.complete_trial(index, {"gap": (gap, 0.0625), "stress": (stress, sem)})
        noise = {"inner": 0.0625**2, "outer": sem**2}
        optimizer.tell(list(point.values()), gap, stress, noise=noise)
    (point,) = advance(client, 1)
    assert [list(point.values())] == optimizer.ask().tolist()


def test_each_metric_keeps_its_own_standard_error(told):
    client, _ = new_client()
    client.configure_optimization("-stress", ["mass <= 3"])
    outcome = {"mass": (2.0, 0.5), "gap": (0.2, 0.25), "stress": (1.0, 2.0)}
    client.complete_trial(*client.get_next_trials(1), outcome)
    client.get_next_trials(1)
    assert told[0].noise == {"inner": [0.0625], "outer": [4.0, 0.25]}


def test_a_batch_is_the_loops_batch():
    client, _ = new_client(n_init=4)
    optimizer = NestedOptimizer([(0, 1)] * 2, [0], n_init=4)
    for point in advance(client, 4):
        optimizer.tell(list(point.values()), *simulate(point).values())
    batch = [list(point.values()) for point in client.get_next_trials(2).values()]
    assert batch == optimizer.ask(2).tolist()


def test_fixed_parameters_hold_while_the_rest_is_optimised():
    client, _ = new_client(n_init=14)
    advance(client, 14)
    (point,) = advance(client, 1, fixed_parameters={"force": 0.55})
    assert point == {"force": 0.55, "shim": pytest.approx(0.55**2, abs=0.1)}
    with pytest.raises(UserInputError, match="not within the range"):
        client.get_next_trials(1, fixed_parameters={"force": 2.0})


def test_derived_and_fixed_parameters_may_be_named_as_inner():
    load, g = (
        DerivedParameter("load", FLOAT, "2 * force"),
        FixedParameter("g", FLOAT, 9),
    )
    client, _ = new_client(load, g, inner=["load", "g"], n_init=3)
    plain = advance(new_client(n_init=3)[0], 4)
    assert advance(client, 4) == [p | {"load": 2 * p["force"], "g": 9} for p in plain]


def test_added_and_disabled_parameters_keep_the_earlier_trials(told):
    client, experiment = new_client()
    earlier = advance(client, 2)
    experiment.add_parameters_to_search_space([span("bow", backfill_value=0.25)])
    experiment.disable_parameters_in_search_space({"shim": 0.5})
    assert advance(client, 1)[0]["shim"] == 0.5
    assert [r.x for r in told] == [[p["force"], 0.25, p["shim"]] for p in earlier]


def test_a_trial_with_a_withdrawn_choice_is_left_out_with_a_warning(told):
    def choice(*values):
        return ChoiceParameter("shim", FLOAT, list(values), True, sort_values=True)

    client, experiment = new_client(choice(0.1, 0.2, 0.3))
    for shim in (0.1, 0.3):
        point = {"force": 0.5, "shim": shim}
        client.complete_trial(client.attach_trial(point), simulate(point))
    experiment.search_space = SearchSpace([span("force"), choice(0.2, 0.3)])
    with one_warning("Trial 0: not modelled, as 'shim'"):
        client.get_next_trials(1)
    assert [record.x for record in told] == [[0.5, 1]]


def mesh():
    return span("mesh", is_fidelity=True, target_value=1.0)


def test_a_fidelity_is_chosen_with_assumed_costs_and_a_warning():
    client, _ = new_client(mesh(), n_init=2)
    with one_warning(r"taken to be \{0.0: 0.1, 1.0: 1.0\}"):
        assert [point["mesh"] for point in advance(client, 3)] == [0, 0, 1]


def test_only_a_trial_at_the_target_is_best_also_after_a_reload(tmp_path):
    levels = Fidelity({0.25: 1, 1.0: 30})
    client, _ = new_client(mesh(), n_init=4, fidelity=levels)
    with pytest.raises(ValueError, match="No feasible trial"):
        best_at_target(client)
    for _ in range(9):
        ((index, point),) = client.get_next_trials(1).items()
        outcome = simulate(point)
        outcome["stress"] -= 5 * (point["mesh"] == 0.25)
        client.complete_trial(index, outcome)
    client.save_to_json_file(str(tmp_path / "client.json"))
    client = Client.load_from_json_file(str(tmp_path / "client.json"))
    assert next(iter(client.get_next_trials(1).values()))["mesh"] in (0.25, 1)
    parameters, metrics, _ = best_at_target(client)
    assert parameters["mesh"] == 1
    assert metrics["stress"] >= 0
    assert client.get_best_parameterization()[0] == parameters


def test_a_fidelity_can_be_fixed_and_is_at_its_target_when_all_else_is():
    client, _ = new_client(mesh(), fidelity=Fidelity({0.25: 1, 1.0: 30}))
    for fixed in ({"mesh": 1.0}, {"force": 0.5, "shim": 0.5}):
        (point,) = client.get_next_trials(1, fixed_parameters=fixed).values()
        assert point["mesh"] == 1


def test_levels_that_do_not_suit_the_experiment_are_refused():
    with pytest.raises(ValueError, match="end with its target"):
        new_client(mesh(), fidelity=Fidelity({0.1: 1, 0.5: 2}))
    with pytest.raises(UnsupportedError, match="needs one parameter with is_fidelity"):
        new_client(fidelity=Fidelity({0.1: 1, 1: 2}))


def test_a_fidelity_that_cannot_be_chosen_is_held_at_its_target_with_a_warning():
    client, _ = new_client(mesh(), acquisition="full")
    with one_warning("'mesh' at its target"):
        assert [point["mesh"] for point in advance(client, 2)] == [1, 1]


def test_what_is_not_modelled_is_warned_of():
    branches = {True: ["bow"], False: []}
    switch = ChoiceParameter(
        "bent",
        ParameterType.BOOL,
        [False, True],
        True,
        sort_values=True,
        dependents=branches,
    )
    with one_warning("Dependent parameters"):
        advance(new_client(switch, span("bow"))[0], 3)
    client, _ = new_client()
    target = {"force": 0.5, "shim": 0.5}
    client.configure_optimization("-stress", pruning_target_parameterization=target)
    with one_warning("not pruned"):
        advance(client, 1)


def test_what_cannot_be_searched_is_refused_before_any_trial():
    with pytest.raises(ValueError, match="no parameter 'froce'"):
        new_client(inner=["froce"])[0].get_next_trials(1)
    with pytest.raises(TypeError, match="outcome_constraints"):
        new_client(constraints=[])
