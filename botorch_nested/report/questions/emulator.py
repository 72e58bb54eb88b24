"""The fitted model of a study, as a plain function of the unit cube."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.loop.gradients import Outputs, medians
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.gaussian import normal_nodes
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import counted
from botorch_nested.study.constraints.combined import COMBINED

FEWEST_RUNS = 4


class NoModelError(Exception):
    """The runs do not allow a model. The message says why, for a reader."""


class Emulator:
    """Each stage's median prediction at its parents' median predictions.

    Args:
        model: A batch of one model on the unit cube.
    """

    def __init__(self, model: NetworkModel) -> None:
        self.model, self.stages = model, model.stages

    def predict(self, U: np.ndarray) -> Outputs:
        """Return each stage's `n x m` outputs at `n x d` unit points."""
        return medians(self.model, self.model.train_X.new_tensor(U))

    def downstream(self, U: np.ndarray, base: Outputs, changed: Outputs) -> Outputs:
        """Return each stage's `n x m` outputs after some were overridden.

        Args:
            U: `n x d` unit points.
            base: The outputs there, from `predict`.
            changed: The outputs to override. Every stage after them is predicted again.
        """
        outputs, stale = base | changed, set(changed)
        for stage in self.stages:
            if stale & set(stage.parents):
                outputs[stage.name] = self.of_stage(stage, U, outputs)
                stale.add(stage.name)
        return outputs

    @torch.no_grad()
    def of_stage(self, stage: Stage, U: np.ndarray, outputs: Outputs) -> Tensor:
        """Return one stage's `n x m` outputs, given those of its parents."""
        member = self.model[stage.name]
        Z = stage.gather(self.model.train_X.new_tensor(U), outputs)[None]
        is_learned = isinstance(member, KrigingModel)
        return (member.medians(Z) if is_learned else member(Z))[0]

    @torch.no_grad()
    def draw(self, U: np.ndarray, count: int, seed: int) -> np.ndarray:
        """Return `n x count` objectives, each point's from its own posterior draw."""
        points = self.model.train_X.new_tensor(U)[:, None, None]
        posterior = self.model.posterior(points, list(range(count)))
        shape = (1, *posterior.base_sample_shape)
        normals = points.new_tensor(np.random.default_rng(seed).normal(size=shape))
        draws = posterior.rsample_from_base_samples(torch.Size([1]), normals)
        return as_numbers(draws.reshape(len(U), count))

    @torch.no_grad()
    def draws(self, U: Tensor, count: int) -> Outputs:
        """Return every stage's `count x n x m` draws, alike at all `n x d` points."""
        propagator = self.model.propagator()
        normals = normal_nodes(count, sum(propagator.normals), U, 0)
        normals = normals[:, None, None, None].expand(-1, len(U), 1, 1, -1)
        tables = propagator.sample(U[:, None, None], normals)[:, :, 0, 0]
        names = [stage.name for stage in self.model.stages]
        return dict(zip(names, tables.split(self.model.widths, -1), strict=True))


def with_formulas(subject: Subject, outputs: Outputs, U: Tensor) -> Outputs:
    """Add the constraints' formulas to the stages' outputs at `n x d` unit points."""
    if (formulas := subject.settings.combinations) is None:
        return outputs
    X = subject.settings.space.stretch(U, list(range(U.shape[-1])))
    return outputs | {COMBINED: formulas(outputs, X)}


def fit_emulator(subject: Subject) -> Emulator:
    """Fit the model that `predict` uses, to all the runs."""
    data = subject.data
    if (whole := int(data.whole.sum())) < FEWEST_RUNS:
        raise NoModelError(
            f"A model needs {FEWEST_RUNS} runs that finished every stage, and the "
            f"study has {whole or 'none'}."
        )
    if not data.trends_fit():
        raise NoModelError(
            "The trend that was chosen has too many terms for the study's "
            f"{counted(whole, 'run')}."
        )
    try:
        return Emulator(subject.goal.model)
    except (ValueError, RuntimeError) as error:  # The other answers are still of use.
        raise NoModelError(f"The model could not be fitted: {error}") from error


def as_numbers(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()
