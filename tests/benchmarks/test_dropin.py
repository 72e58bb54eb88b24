import torch

from benchmarks import devices, dropin, records


def test_each_kind_of_read_is_counted_once():
    values = torch.arange(4.0)
    with devices.HostReads() as counter:
        (values + 1)[torch.tensor([0, 2])].sum()
        assert counter.count == 0
        values[values > 1] = 0
        values.nonzero().tolist()
        assert values.any()
    assert counter.count == 4


def test_a_default_step_reads_from_the_device_under_100_times():
    reads = devices.reads_by_kind("d4-p2-n60", seeds=3)
    assert reads.keys() == {"global", "local"}
    assert max(map(max, reads.values())) < 100


def test_finished_loops_are_not_run_again(tmp_path, capsys):
    path = tmp_path / "dropin.jsonl"
    options = ["--problems=camel4d", "--methods=our-search", "--steps=1", "--output"]
    for _ in range(2):
        dropin.main([*options, str(path)])
        assert "| camel4d | our-search |" in capsys.readouterr().out
    (trial,) = records.load(path)
    assert list(trial["loops"]) == ["ei-gp", "our-search"]


def test_every_method_is_timed_on_the_same_states(tmp_path, capsys):
    path = tmp_path / "states.jsonl"
    options = ["--problems=anhydride", "--methods=full", "--steps=1", "--output"]
    dropin.main(["--states", *options, str(path)])
    (trial,) = records.load(path)
    (stock,), (ours,) = (loop["seconds"] for loop in trial["loops"].values())
    assert f"| anhydride | {ours / stock:.2f} |" in capsys.readouterr().out
