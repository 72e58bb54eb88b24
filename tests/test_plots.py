import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import BOUNDS, PAIRS, advance, fitted, runs, tensor

from botorch_nested import Cheap, Misfit, NestedOptimizer, plots


@pytest.fixture(scope="module")
def model():
    yield fitted(*runs())
    plt.close("all")


def test_convergence_draws_each_studys_running_best():
    studies = {
        name: advance(NestedOptimizer(PAIRS, seed=seed), 6)
        for seed, name in enumerate("ab")
    }
    ax = plt.subplots()[1]
    assert plots.plot_convergence(studies, ax=ax) is ax
    for line, study in zip(ax.lines, studies.values(), strict=True):
        np.testing.assert_allclose(
            line.get_ydata(), np.minimum.accumulate(study.result().Y[:, 0].numpy())
        )


def test_the_slice_draws_the_true_quantiles(model):
    *stages, nested = plots.plot_slice(model, BOUNDS, dim=1, at=[0.2, 0.5, 0.7])
    assert [len(ax.lines) for ax in stages] == [2, 1]
    edge = nested.collections[0].get_paths()[0].vertices
    drawn = edge[edge[:, 0] == 0, 1]
    expected = model.posterior(tensor([[0.2, 0, 0.7]])).quantile(tensor([0.025, 0.975]))
    np.testing.assert_allclose(
        [drawn.min(), drawn.max()], expected.flatten(), rtol=1e-6
    )


def test_leave_one_out_draws_every_stage(model):
    inner, outer = plots.plot_leave_one_out(model)
    for ax, member in ((inner, model.inner), (outer, model.outer)):
        drawn = [bars.lines[0].get_ydata().astype(float) for bars in ax.containers]
        np.testing.assert_allclose(np.transpose(drawn), member.leave_one_out()[0])
    with pytest.raises(ValueError, match="needs 2 axes"):
        plots.plot_leave_one_out(model, ax=outer)


def test_the_three_parts_stack_up_to_the_variance(model):
    layers = plots.plot_uncertainty(model, BOUNDS).collections
    top = layers[2].get_paths()[0].vertices
    expected = model.posterior(tensor([[0, 0.5, 0.5]])).first_order.variance
    assert top[top[:, 0] == 0, 1].max() == pytest.approx(expected.item())


@pytest.mark.parametrize(
    "outer",
    [Cheap(lambda h, _: {"cost $^$": h["field"].max() + h["_gap"]}), Misfit(0.5)],
)
def test_a_wide_named_study_with_a_known_stage_draws_a_few_labelled_curves(outer):
    study = NestedOptimizer({"force": (0, 1), "rate": (0, 1)}, outer=outer)
    X, times = study.ask(12).numpy(), np.linspace(0, 1, 2000)
    study.tell(X, {"field": np.sin(X[:, :1] + X[:, 1:] * times), "_gap": X[:, 1]})
    model = study.model()
    wide, known, nested = plots.plot_slice(model)
    (check,) = plots.plot_leave_one_out(model)
    labels = [f"field[{k}]" for k in (0, 500, 1000, 1499, 1999)] + ["_gap"]
    for ax in (wide, check):
        assert [text.get_text() for text in ax.get_legend().texts] == labels
    assert (len(wide.lines), wide.get_xlabel()) == (6, "force")
    truth = np.sin(wide.lines[0].get_xdata())
    np.testing.assert_allclose(wide.lines[0].get_ydata(), truth, atol=0.01)
    assert np.isfinite([known.lines[0].get_ydata(), nested.lines[0].get_ydata()]).all()
    assert len(plots.plot_uncertainty(model).collections) == 3
    convergence = plots.plot_convergence(study)
    assert ("cost" in convergence.get_ylabel()) == isinstance(outer, Cheap)
    convergence.figure.canvas.draw()
    assert study.to_dataframe().shape == (12, 2007)
    plt.close("all")
