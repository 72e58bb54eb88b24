"""BoTorch test functions that also show their intermediate outputs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor

from botorch_nested.graph import Stage, two_stages


class NetworkTestFunction(SyntheticTestFunction):
    """A minimisation problem made of stages. Calling it gives the objective alone."""

    stages: Sequence[Stage]
    _bounds: list[tuple[float, float]]

    def __init__(self, noise_std: float | None = None, negate: bool = False) -> None:
        self.dim = len(self._bounds)
        self.continuous_inds = list(range(self.dim))
        super().__init__(noise_std=noise_std, negate=negate)

    @abstractmethod
    def evaluate_stage(self, name: str, Z: Tensor) -> Tensor:
        """Map a stage's `... x k` inputs, parents' outputs first, to `... x m`."""

    def evaluate_stages(self, X: Tensor) -> dict[str, Tensor]:
        """Return every stage's noise-free `... x m` outputs at `... x d` points."""
        outputs: dict[str, Tensor] = {}
        for stage in self.stages:
            outputs[stage.name] = self._signed(stage.name, stage.gather(X, outputs))
        return outputs

    @property
    def simulators(self) -> dict[str, Callable[..., np.ndarray]]:
        """The stages as functions of 1-d NumPy arrays, as the loop calls them."""
        return {s.name: partial(self._simulate, s.name) for s in self.stages}

    def _simulate(self, name: str, *parts: np.ndarray) -> np.ndarray:
        return self._signed(name, torch.from_numpy(np.concatenate(parts))).numpy()

    def _signed(self, name: str, Z: Tensor) -> Tensor:
        values = self.evaluate_stage(name, Z)
        return -values if self.negate and name == self.stages[-1].name else values

    def _evaluate_true(self, X: Tensor) -> Tensor:
        # BoTorch applies `negate` itself.
        Y = self.evaluate_stages(X)[self.stages[-1].name].squeeze(-1)
        return -Y if self.negate else Y


class NestedTestFunction(NetworkTestFunction):
    """A two-stage problem f(x, x') = g(h(x), x').

    Subclasses set `_bounds`, and `inner_dims` if the outer stage has its own inputs.
    """

    inner_dims: Sequence[int] | None = None

    def __init__(self, noise_std: float | None = None, negate: bool = False) -> None:
        self.stages = two_stages(len(self._bounds), self.inner_dims, None)
        self.inner_dims, self.outer_dims = (list(s.inputs) for s in self.stages)
        super().__init__(noise_std=noise_std, negate=negate)

    @abstractmethod
    def inner(self, x: Tensor) -> Tensor:
        """Map `... x d_inner` inputs to the `... x p` intermediate outputs h."""

    @abstractmethod
    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        """Map `... x p` h and the `... x d_outer` inputs x' to the `...` objective."""

    def evaluate_stage(self, name: str, Z: Tensor) -> Tensor:
        if name == "inner":
            return self.inner(Z)
        p = Z.shape[-1] - len(self.outer_dims)
        return self.outer(Z[..., :p], Z[..., p:]).unsqueeze(-1)

    def run(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... x p` H and the `... x 1` Y at `... x d` points."""
        return self.evaluate_stages(X)["inner"], self(X).unsqueeze(-1)
