import numpy as np
import pytest
import torch

from botorch_nested import NestedOptimizer, Stage
from botorch_nested.report.questions.trust import Grade, cluster_weights


def alone(X, y, **options):
    d = X.shape[1]
    optimizer = NestedOptimizer([(0, 1)] * d, stages=[Stage("f", range(d))], **options)
    optimizer.tell(X, Y=y)
    return optimizer


def test_the_scores_are_those_of_leaving_each_run_out(findings_of):
    X = np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * 2), -1).reshape(-1, 2)
    y = np.sin(4 * X[:, 0]) * np.cos(2 * X[:, 1])
    findings = findings_of(alone(X, y))
    member, errors, covered = findings.subject.goal.model["f"], [], []
    for row in range(16):
        rest = member.with_rows(torch.arange(16) != row)
        posterior = rest.posterior(torch.tensor(X[None, [row]]))
        errors.append(y[row] - posterior.mean.item())
        covered.append(abs(errors[-1]) <= 1.96 * posterior.variance.item() ** 0.5)
    (score,), (whole,) = findings.trust.stages[0].scores, findings.trust.objectives
    squares = np.mean(np.square(errors))
    assert score.error == pytest.approx(squares**0.5, rel=1e-3)
    assert 1 - score.explained == pytest.approx(squares / y.var(), rel=1e-3)
    assert score.covered == pytest.approx(np.mean(covered))
    assert whole.explained == pytest.approx(score.explained)


def test_the_stage_that_is_poor_is_named_and_the_indices_flagged(
    spread, findings_of, page_of
):
    X, optimizer = spread(24, 2), NestedOptimizer([(0, 1)] * 2)
    optimizer.tell(X, X**2, np.random.default_rng(0).normal(size=24))
    findings = findings_of(optimizer)
    verdict = "the model is good for inner; poor for outer."
    assert verdict in findings.trust.answer.grounds
    assert findings.influence.answer.verdict == "The runs do not show it."
    assert "do not believe these indices" in page_of(findings).text


def test_a_cluster_at_the_optimum_does_not_flatter_the_model(spread, findings_of):
    X = np.vstack([spread(12, 2), 0.3 + 0.02 * spread(60, 2)])
    y = np.sin(19 * X[:, 0]) * np.cos(17 * X[:, 1]) - 4 * np.exp(
        -200 * ((X - 0.31) ** 2).sum(1)
    )
    (score,) = findings_of(alone(X, y)).trust.objectives
    plain = 1 - np.mean((score.seen - score.predicted) ** 2) / y.var()
    assert plain > 0.9 and score.grade < Grade.GOOD


def test_a_cluster_weighs_as_much_as_one_run():
    U = np.array([[0.0, 0.0], [0.01, 0.0], [0.0, 0.01], [0.0, 0.02], [1.0, 1.0]])
    assert cluster_weights(U).tolist() == [0.25] * 4 + [1]


@pytest.mark.parametrize(
    "n, grade", [(6, Grade.POOR), (10, Grade.ROUGH), (20, Grade.GOOD)]
)
def test_few_runs_are_weak_evidence_however_well_they_fit(
    spread, findings_of, n, grade
):
    X = spread(n, 3)
    trust = findings_of(alone(X, X @ [1.0, 2.0, 3.0])).trust
    assert trust.objectives[0].explained > 0.99 and trust.objectives[0].grade == grade
    assert ("weak evidence" in trust.answer.grounds) == (grade < Grade.GOOD)


def test_runs_in_part_of_the_ranges_do_not_vouch_for_the_rest(spread, findings_of):
    X = spread(60, 2) * [0.3, 1]
    findings = findings_of(
        alone(
            X,
            np.sin(20 * X[:, 0]) + 0.3 * np.sin(6 * X[:, 1]),
            kernel="matern5_2",
            trend="constant",
        )
    )
    (score,) = findings.trust.objectives
    assert score.explained > 0.99 and score.grade < Grade.GOOD
    assert f"but {score.grade.word} as a whole." in findings.trust.answer.grounds
    assert "parts of the ranges without runs" in findings.trust.answer.grounds


def test_too_few_runs_make_no_model(history, findings_of):
    answer = findings_of(history([1, 2, 3])).trust.answer
    assert answer.verdict == "There is no model." and "has 3" in answer.grounds


def test_a_trend_that_needs_more_runs_makes_no_model(spread, findings_of):
    X = spread(5, 3)
    answer = findings_of(alone(X, X.sum(1), trend="quadratic")).trust.answer
    assert "too many terms" in answer.grounds
