import pytest

from benchmarks import report
from benchmarks.arena.figure import real_problems
from benchmarks.arena.problems import MORE_WILD, REAL_HELD_OUT
from benchmarks.arena.tables import Results, tables


def trials(problem, method, *curves):
    return [{"problem": problem, "method": method, "log_gap": c} for c in curves]


def by_problem(records, table):
    return {row["problem"]: row for row in tables(Results(records))[table]}


def test_the_docs_hold_the_stored_results():
    manual = "".join(page.read_text("utf-8") for page in report.pages())
    marked, current = report.MARKED_TABLE.findall(manual), report.stored_tables()
    assert marked and len(marked) == manual.count("<!-- table:")
    for _, name, body, _ in marked:
        assert current[name], name
        assert body.strip() == report.markdown(current[name]).strip(), name


def test_printing_leaves_the_docs_alone(capsys):
    before = [page.stat().st_mtime_ns for page in report.pages()]
    report.main(["--print", "real"])
    assert "| coating |" in capsys.readouterr().out
    assert [page.stat().st_mtime_ns for page in report.pages()] == before


def test_ours_is_matched_against_the_best_peers_mean():
    records = [
        *trials("solar", "cobyqa", [0, 0, 0, -1], [0, 0, 0, -3]),
        *trials("solar", "lq-cma", [0, 0, 0, -1]),
        *trials("solar", "ours", [-2, -2, -2, -5], [0, -1, -2, -3], [0, 0, 0, -1]),
    ]
    row = by_problem(records, "real_tuning")["solar"]
    assert (row["ours"], row["ours-without-h"]) == ("-3.0", "")
    assert row["best peer"] == "-2.0 (cobyqa)"
    assert row["budget to match it"] == "75%"


def test_a_mean_is_blank_until_every_problem_has_been_run():
    records = [
        record for name in REAL_HELD_OUT for record in trials(name, "ours", [-2])
    ]
    assert by_problem(records, "real")["**mean**"]["ours"] == "-2.0"
    assert by_problem(records[1:], "real")["**mean**"]["ours"] == ""


def test_the_mean_of_the_best_peers_takes_each_problems_own():
    records = [r for name in REAL_HELD_OUT for r in trials(name, "nomad", [-1])]
    records += trials("engine", "slsqp", [-1 - len(REAL_HELD_OUT)])
    assert by_problem(records, "real")["**mean**"]["best peer"] == "-2.0"
    assert by_problem(records[1:], "real")["**mean**"]["best peer"] == ""


def test_the_profile_counts_trials_at_each_budget_and_weighs_problems_alike():
    records = []
    for name in REAL_HELD_OUT:
        records += trials(name, "nomad", [0] * 17 + [-2] * 19)
        records += trials(name, "ours", [0] * 18 + [-3] * 18, [-1] * 36)
    records += records[:1] * 5
    rows = {row["method"]: row for row in tables(Results(records))["real_profile"]}
    shares = {m: [rows[m][f"{k} (d + 1)"] for k in (3, 6, 9, 12)] for m in rows}
    assert shares["nomad"] == ["0%", "100%", "100%", "100%"]
    assert shares["ours"] == ["0%", "0%", "50%", "50%"]
    assert shares["slsqp"] == [""] * 4


def test_trials_that_raised_are_counted_in_the_table():
    (record,) = trials("ridge", "ours", [-1])
    rows = by_problem([record, record | {"error": "ValueError()"}], "rugged")
    assert rows["seeds"]["ours"] == "2 (1 raised)"


def test_runs_are_averaged_geometrically():
    records = [record for name in MORE_WILD for record in trials(name, "dfols", [-3])]
    records[0]["log_gap"] = [0] * 31 + [-3]
    mean = by_problem(records, "misfit")["**mean (geometric for runs)**"]
    assert (mean["runs to -2, dfols"], mean["runs to -5, dfols"]) == ("2", "never")


def test_the_older_tables_are_blank_without_trials(tmp_path):
    rows = report.tables(report.Trials(tmp_path / "none.jsonl"))
    assert {row["default"] for row in rows["main"]} == {""}
    assert {row["mean best"] for row in rows["ackmat"]} == {""}


def test_the_figure_draws_means_on_the_held_out_problems():
    figure = real_problems(Results(trials("coating", "ours", [0, -1], [0, -3])))
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx([0, -2])
    assert [ax.get_title() for ax in figure.axes] == list(REAL_HELD_OUT)
