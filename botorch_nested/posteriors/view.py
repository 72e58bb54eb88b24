"""The one interface through which a network talks to the model of a stage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_nested.numerics.gaussian import safe_sqrt
from botorch_nested.numerics.warps import Warp


class StageView(ABC):
    """Predictions of one stage at `... x q x k` inputs Z.

    Args:
        model: The stage's model.
        noise: Whether to add observation noise, or its variances.

    Attributes:
        outputs: The number of outputs, m.
        normals: How many standard normals a draw takes at each point.
        warp: The map to the scale on which the outputs are Gaussian, if there is one.
    """

    warp: Warp | None = None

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

    @property
    def warped(self) -> StageView:
        """The view of the outputs after `warp`."""
        return self

    @property
    def at_medians(self) -> StageView:
        """The view whose `mean_and_root` linearises `warp` at the medians."""
        return self

    @property
    def tangent(self) -> StageView:
        """A view of points close to the first of the q, with exact differences."""
        return self

    def sample_each(self, Z: Tensor, normals: Tensor) -> Tensor:
        """Return `... x q x m` draws that are right for each point alone."""
        mean, variance = self.moments(Z)
        return torch.addcmul(mean, safe_sqrt(variance), normals)

    def mean_and_root(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """Return `... x q x m` means, and `m x normals` covariance roots at each."""
        mean, variance = self.moments(Z)
        return mean, self.root_of(variance)

    def root_of(self, variance: Tensor) -> Tensor:
        """Map `... x m` variances to `... x m x normals` covariance roots."""
        return torch.diag_embed(safe_sqrt(variance))

    def linearised(self, Z: Tensor, columns: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return `mean_and_root`, and the means' `m x columns` Jacobians.

        They are with respect to the first columns of Z.
        """
        (mean, root), (jacobian,) = _with_jacobians(self.mean_and_root, Z, columns, 1)
        return mean, root, jacobian

    def linearised_readout(
        self, Z: Tensor, columns: int, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the means and deviations of `moments`, then both their Jacobians."""

        def mean_and_deviation(Z: Tensor) -> tuple[Tensor, Tensor]:
            mean, variance = self.moments(Z, weights.clone())  # Out of inference mode.
            return mean, safe_sqrt(variance)

        moments, jacobians = _with_jacobians(mean_and_deviation, Z, columns, 2)
        return moments[0], moments[1], jacobians[0], jacobians[1]


def _with_jacobians(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    Z: Tensor,
    columns: int,
    count: int,
) -> tuple[Sequence[Tensor], list[Tensor]]:
    """Evaluate a pointwise function, and differentiate its first `count` results.

    The Jacobians are `... x m x columns`, with respect to the first columns of Z.
    """
    if columns == 0:
        results = function(Z)
        return results, [r.new_zeros(*r.shape, 0) for r in results[:count]]
    keep_graph = torch.is_grad_enabled() and Z.requires_grad
    with torch.inference_mode(False), torch.enable_grad():
        Z = Z.clone() if keep_graph else Z.detach().clone().requires_grad_()
        results = function(Z)

        def gradient(output: Tensor) -> Tensor:
            if not output.requires_grad:
                return torch.zeros_like(Z)
            return torch.autograd.grad(
                output.sum(),
                Z,
                retain_graph=True,
                create_graph=keep_graph,
                materialize_grads=True,
            )[0]

        jacobians = [
            torch.stack(list(map(gradient, result.unbind(-1))), -2)[..., :columns]
            for result in results[:count]
        ]
    return (results if keep_graph else [r.detach() for r in results]), jacobians
