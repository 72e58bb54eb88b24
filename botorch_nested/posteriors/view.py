"""The one interface through which a network talks to the model of a stage."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_nested.numerics.gaussian import safe_sqrt


class StageView(ABC):
    """Predictions of one stage at `... x q x k` inputs Z.

    Attributes:
        outputs: The number of outputs, m.
        normals: How many standard normals a draw takes at each point.
    """

    def __init__(self, model: Model, noise: bool | Tensor) -> None:
        self.model, self.noise = model, noise
        self.outputs = self.normals = model.num_outputs

    @abstractmethod
    def moments(
        self, Z: Tensor, weights: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return `... x q x o` means and variances of the outputs @ `m x o` weights."""

    @abstractmethod
    def sample(self, Z: Tensor, normals: Tensor) -> Tensor:
        """Return `... x q x m` draws, joint over the q points."""

    def sample_each(self, Z: Tensor, normals: Tensor) -> Tensor:
        """Return `... x q x m` draws that are right for each point alone."""
        mean, variance = self.moments(Z)
        return torch.addcmul(mean, safe_sqrt(variance), normals)

    def mean_and_root(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """Return `... x q x m` means, and `m x normals` covariance roots at each."""
        mean, variance = self.moments(Z)
        return mean, torch.diag_embed(safe_sqrt(variance))
