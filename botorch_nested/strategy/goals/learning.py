"""Goals whose runs are there to make the model accurate, and the simplest of them."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch

from botorch_nested.models.diagnostics import leave_one_out_errors
from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.emulation import Emulation
from botorch_nested.strategy.goals.base import Goal
from botorch_nested.strategy.goals.optimum import ExpectedImprovement
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.study.constraints.sampling import even_sample
from botorch_nested.study.settings import Settings

FOCUS_POINTS = 256
# Stopping rules that judge the best run.
_OF_RUNS = ("target", "patience")


class Focus(NamedTuple):
    """Where the model has to be accurate.

    Attributes:
        references: `n x d` unit points at which its error matters.
        variances: The `n x K` harm that each of its normals does there.
        candidates: `N x d` unit points that may be worth running.
    """

    references: np.ndarray
    variances: np.ndarray
    candidates: np.ndarray


class Learning(Goal):
    """A goal that answers from the model. A subclass has to give `focus`."""

    refused: ClassVar[tuple[str, ...]] = (*_OF_RUNS, "risk", "reliability", "accuracy")

    @classmethod
    def check(cls, settings: Settings) -> None:
        super().check(settings)
        if settings.acquisition != "auto":
            raise ValueError(
                f"The goal {settings.goal_name!r} has its own acquisition. Drop it."
            )
        if settings.output_constraints and "reliability" in cls.refused:
            raise ValueError(
                f"The goal {settings.goal_name!r} takes no output constraints. Drop "
                "them; for a stored study, pass constraints=[]."
            )

    @abstractmethod
    def focus(self, emulation: Emulation) -> Focus | None:
        """Return where the next run is to help, or None to seek the optimum instead."""

    def acquisition(self, surrogate: Surrogate) -> Acquisition:
        return ExpectedImprovement(surrogate)

    @cached_property
    def emulation(self) -> Emulation:
        return Emulation(self.surrogate)

    def rng(self) -> np.random.Generator:
        """Return a generator that depends on the study alone."""
        return np.random.default_rng([self.settings.seed, len(self.data.runs)])

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return up to `count` allowed unit points, a power of 2, all over the box."""
        X = even_sample(self.settings.input_constraints, count, rng)
        return self.settings.space.to_unit(X)


class Exploration(Learning):
    """Makes the last stage's prediction accurate everywhere.

    An output that has always been positive is judged by its logarithm.
    """

    refused = (*_OF_RUNS, "risk", "reliability")

    def focus(self, emulation: Emulation) -> Focus:
        rng, last = self.rng(), self.settings.names[-1]
        references, candidates = (self.sample(FOCUS_POINTS, rng) for _ in range(2))
        errors = emulation.linearised(references, lambda y: self._scaled(y[last]))[1]
        works = emulation.room(references) > 0
        variances = np.square(errors).sum(-1) * (works | ~works.any())[:, None]
        return Focus(references, variances, candidates)

    @cached_property
    def error(self) -> float:
        """The worst output's leave-one-out RMS error, over its standard deviation."""
        data, enough = self.data, max(self.settings.n_init, 3)
        if data.whole.sum() < enough or not data.trends_fit():
            return np.inf
        with torch.no_grad():
            errors = leave_one_out_errors(self.model)[0].cpu().double().numpy()
        Y = data.outputs[self.settings.names[-1]][data.whole]
        errors = np.nan_to_num(self._scaled(Y - errors) - self._scaled(Y), nan=1)
        return float(np.sqrt(np.square(errors).mean(0)).max())

    def headline(self) -> str | None:
        if np.isinf(self.error):
            return "Too few runs have succeeded to cross-validate the emulator"
        return f"The emulator's cross-validated error is {self.error:.1%} of the spread"

    def is_accurate(self, accuracy: float) -> bool:
        return self.error <= accuracy

    def _scaled(self, Y: np.ndarray) -> np.ndarray:
        """Put `... x m` outputs of the last stage on the scale of their spread."""
        seen = self.data.outputs[self.settings.names[-1]][self.data.done]
        is_positive, floor = (seen > 0).all(0), np.abs(seen).min(0) / 10 + 1e-300
        seen, Y = (
            np.where(is_positive, np.log(T.clip(min=floor)), T) for T in (seen, Y)
        )
        return Y / np.where(np.ptp(seen, 0) > 0, seen.std(0), np.inf)
