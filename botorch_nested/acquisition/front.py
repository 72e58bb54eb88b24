"""The front of several losses, and the volume that a new run would add to it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions.dominated import (
    DominatedPartitioning,
)
from botorch.utils.multi_objective.box_decompositions.non_dominated import (
    FastNondominatedPartitioning,
)
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from botorch_nested.numerics.gaussian import log_improvement

# How far past the front's worst values volume still counts, in widths of the front.
MARGIN = 0.3


class Front:
    """The rows of `n x m` losses that no other row beats in every one.

    Volumes end at a reference point, and are in units of `scale`.

    Args:
        losses: The losses of the feasible runs.
        limits: The `m` losses past which a run is of no use; inf where there is none.
        prospects: Losses that are within reach. They only move the reference.

    Attributes:
        rows: The front's rows, in the order of the first loss.
        reference: A little more than the front's worst losses, within the limits.
        scale: The `m` distances from the front's best losses to the reference.
    """

    def __init__(
        self,
        losses: np.ndarray,
        limits: np.ndarray,
        prospects: np.ndarray | None = None,
    ) -> None:
        self.rows = _unbeaten(losses)
        self.points = leaders = losses[self.rows]
        if prospects is not None:
            losses = np.vstack([losses, prospects])
            leaders = losses[_unbeaten(losses)]
        best, worst = leaders.min(0), leaders.max(0)
        # A young front is narrow, and would leave itself no room to grow.
        width = np.maximum(worst, np.median(losses, 0)) - best
        width = np.where(width > 0, width, np.ptp(losses, 0))
        width = np.where(width > 0, width, np.maximum(np.abs(best), 1))
        limits = np.where(limits > best, limits, np.inf)
        self.reference = np.minimum(worst + MARGIN * width, limits)
        self.scale = self.reference - best

    def standardised(self, losses: np.ndarray) -> np.ndarray:
        """Move `... x m` losses so that the front spans -1 to the reference at 0."""
        return (losses - self.reference) / self.scale

    @property
    def compromise(self) -> int:
        """The row that covers the most volume by itself."""
        return int(self.rows[(-self.standardised(self.points)).prod(-1).argmax()])

    @cached_property
    def cells(self) -> np.ndarray:
        """The `2 x C x m` corners of boxes that fill what the front does not beat."""
        gains = torch.tensor(-self.standardised(self.points))
        origin = gains.new_zeros(len(self.scale))
        partition = FastNondominatedPartitioning(origin, gains)
        upper, lower = -partition.get_hypercell_bounds().numpy()
        return np.stack([lower, upper])[:, (upper > lower).all(-1)]

    def shortfall(self, losses: np.ndarray) -> np.ndarray:
        """Map `... x m` certain losses to one loss, which is below 0 past the front.

        There it is minus the side of a cube of the added volume. Behind the front it is
        the step along the diagonal that would reach it, which a descent can follow.
        """
        (lower, upper), Y = self.cells, self.standardised(losses)[..., None, :]
        volume = (upper - np.maximum(Y, lower)).clip(min=0).prod(-1).sum(-1)
        lag = (Y - upper).max(-1).min(-1)
        return np.where(volume > 0, -(volume ** (1 / len(self.scale))), lag)

    def log_expected_gain(self, means: Tensor, deviations: Tensor) -> Tensor:
        """Map `... x m` independent Gaussians to the `... x 1` log volume they add.

        In each loss, a box is covered from max(y, lower) to its upper edge. The mean of
        that length is the expected improvement on `upper` less that on `lower`.
        """
        reference, scale = map(means.new_tensor, (self.reference, self.scale))
        means, deviations = (means - reference) / scale, deviations / scale
        log_volumes = means.new_zeros(())
        for column, (edges, (lower, upper)) in enumerate(self._edges):
            gains = means.new_tensor(edges) - means[..., column, None]
            logs = log_improvement(gains, deviations[..., column, None])
            # An edge at minus infinity, on which nothing improves.
            logs = torch.cat([torch.full_like(logs[..., :1], -torch.inf), logs], -1)
            ratio = (logs[..., lower] - logs[..., upper]).clamp_max(-1e-7)
            log_volumes = log_volumes + logs[..., upper] + (-ratio.expm1()).log()
        return log_volumes.logsumexp(-1, keepdim=True)

    @cached_property
    def _edges(self) -> list[tuple[np.ndarray, Any]]:
        """For each loss, the finite edges and the `2 x C` ranks of the cells' sides."""
        found = []
        for sides in np.moveaxis(self.cells, -1, 0):
            edges = np.union1d(sides, [-np.inf])
            found.append((edges[1:], np.searchsorted(edges, sides).tolist()))
        return found


def _unbeaten(losses: np.ndarray) -> np.ndarray:
    is_kept = is_non_dominated(torch.tensor(-losses), deduplicate=False).numpy()
    rows = np.flatnonzero(is_kept)
    return rows[losses[rows, 0].argsort(kind="stable")]


def volumes_so_far(gains: np.ndarray) -> list[float]:
    """Return the volumes between 0 and the first 1, 2, ... rows of `n x m` gains."""
    table, volumes = torch.tensor(gains, dtype=torch.double), [0.0]
    covered = DominatedPartitioning(table.new_zeros(table.shape[-1]))
    for row, gain in enumerate(table):
        if (gain > 0).all() and not (table[:row] >= gain).all(-1).any():
            covered.update(gain[None])
            volumes.append(covered.compute_hypervolume().item())
        else:
            volumes.append(volumes[-1])
    return volumes[1:]
