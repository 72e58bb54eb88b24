import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import UnsupportedError
from helpers import inner, outer

from botorch_nested.integrations.ax import configure_nested


def make_client(objective="-f", **goal):
    client = Client()
    ranges = [RangeParameterConfig(name, (0.0, 1.0), "float") for name in "ab"]
    client.configure_experiment(
        [ChoiceParameterConfig("c", [0.1, 0.4, 0.9], "float", is_ordered=True), *ranges]
    )
    client.configure_optimization(objective, **goal)
    configure_nested(client, ["h1", "h2"], ["a", "b"], n_init=8)
    return client


def advance(client, rounds, batch=1):
    for _ in range(rounds):
        trials = client.get_next_trials(batch)
        for index, p in trials.items():
            h = inner([p["a"], p["b"]])
            f = float(outer(h, [p["c"]]))
            client.complete_trial(index, {"h1": float(h[0]), "h2": float(h[1]), "f": f})
    return list(trials.values())


def test_it_optimises_and_survives_json(tmp_path):
    client = make_client()
    client.mark_trial_failed(*client.get_next_trials(1))
    first, second = advance(client, 5, batch=2)
    assert first != second
    client.save_to_json_file(str(tmp_path / "ax.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "ax.json"))
    # Ax stores its data to ten digits.
    assert advance(loaded, 1)[0] == pytest.approx(advance(client, 1)[0], abs=1e-6)
    advance(loaded, 10)
    parameters, metrics, *_ = loaded.get_best_parameterization()
    assert parameters["c"] == 0.4 and metrics["f"][0] < 1e-3


def test_an_outcome_constraint_on_h_is_kept():
    client = make_client(outcome_constraints=["h2 >= 0.3"])
    advance(client, 22)
    _, metrics, *_ = client.get_best_parameterization()
    assert metrics["h2"][0] >= 0.3 and metrics["f"][0] < 0.05


def test_what_it_cannot_do_is_refused():
    with pytest.raises(UnsupportedError, match="one metric"):
        make_client("-f + h1").get_next_trials(1)
    with pytest.raises(UnsupportedError, match="absolute"):
        make_client(outcome_constraints=["h2 >= 0.9 * baseline"]).get_next_trials(1)
