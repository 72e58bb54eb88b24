"""Runs a fitted network in place of the simulators, and finds where it errs."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.base import believe
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.numerics.gaussian import normal_nodes
from botorch_nested.posteriors.shared import SharedPredictor
from botorch_nested.strategy.barrier import FailureBarrier
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.study.constraints.combined import COMBINED

Outputs = dict[str, np.ndarray]
# Maps the `S x n x m` outputs of all stages to the `S x n x o` values that matter.
Quantities = Callable[[Outputs], np.ndarray]

_CHUNK_VALUES = 2**22


class Emulation:
    """Predicts every stage at `n x d` unit points.

    The model's error is a function of K standard normals, a few for each learned stage.
    A draw keeps them the same at every point, so that errors do not average out.

    Args:
        surrogate: The model of one step.
        believes: Whether pending and failed runs are taken to come out as predicted.

    Attributes:
        normals: How many of the K belong to each stage.
    """

    def __init__(self, surrogate: Surrogate, believes: bool = False) -> None:
        (step,), self.model = surrogate.steps, surrogate.model
        self.settings, self.barrier = step.data.settings, FailureBarrier([step])
        taken = np.vstack([step.points("pending"), step.points("failed")])
        if believes and len(taken):
            self.model = believe(self.model, self.settings.space.tensor([taken]))
        self.propagator = self.model.propagator(fused=True)
        self.normals = self.propagator.normals

    def nodes(self, count: int, seed: int = 0) -> np.ndarray:
        """Return `count x K` normals, in opposite pairs."""
        like, size = torch.zeros(0, dtype=torch.double), max(sum(self.normals), 1)
        return normal_nodes(count, size, like, seed).numpy()[:, : sum(self.normals)]

    def outputs(
        self,
        U: np.ndarray,
        nodes: np.ndarray | None = None,
        own_points: Mapping[str, np.ndarray] | None = None,
    ) -> Outputs:
        """Return each stage's `S x n x m` outputs, and any formulas of constraints.

        Args:
            U: `n x d` unit points.
            nodes: `S x K` normals; by default one row of zeros, for the medians.
            own_points: By name, the points that a stage reads in place of U.
        """
        draws = 1 if nodes is None else len(nodes)
        size = max(_CHUNK_VALUES // (draws * (self.propagator.outputs + 64)), 1)
        points = {"": U, **(own_points or {})}
        parts = [
            self._outputs({n: P[k : k + size] for n, P in points.items()}, nodes)
            for k in range(0, len(U), size)
        ]
        return {n: np.concatenate([part[n] for part in parts], 1) for n in parts[0]}

    @torch.no_grad()
    def room(self, U: np.ndarray) -> np.ndarray:
        """Return `n` values that are positive where a run is expected to work."""
        points = self.settings.space.tensor(U)[:, None]
        return self.barrier.room(points)[:, 0].cpu().double().numpy()

    def linearised(
        self, U: np.ndarray, quantities: Quantities
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `n x o` median quantities, and their `n x K x o` change by normal."""
        nodes = np.eye(sum(self.normals) + 1)[:, 1:]
        values = quantities(self.outputs(U, nodes))
        with np.errstate(invalid="ignore"):
            changes = (values[1:] - values[0]).swapaxes(0, 1)
        return values[0], np.nan_to_num(changes, nan=0, posinf=0, neginf=0)

    @torch.no_grad()
    def variance_reductions(
        self, candidates: np.ndarray, references: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """Return the `N x stages` variance that a run of each stage would remove.

        This is the criterion of Cohn (1996), with each stage's share carried to the end
        of the network.

        Args:
            candidates: `N x d` unit points to run.
            references: `n x d` unit points at which the error matters.
            variances: The `n x K` variance that each normal causes there.
        """
        tensor, N = self.settings.space.tensor, len(candidates)
        U = np.vstack([candidates, references])
        medians = {name: tensor(table) for name, table in self.outputs(U).items()}
        shares = tensor(variances).split(self.normals, -1)
        gains = np.zeros((N, len(shares)))
        for k, (stage, member) in enumerate(
            zip(self.model.stages, self.model.models, strict=True)
        ):
            if not isinstance(member, KrigingModel):
                continue
            predictor = member.predictor
            core = (
                predictor.core if isinstance(predictor, SharedPredictor) else predictor
            )
            Z = stage.gather(tensor([U]), medians)
            is_defined = Z[0].isfinite().all(-1)
            covariance = (
                core.covariance(Z.nan_to_num())[1][0] * is_defined * is_defined[:, None]
            )
            noise = (
                core.noise.mean(-2) + core.nugget_variance[:, 0]
            ) / core.process_variance[:, 0]
            variance = covariance.diagonal(dim1=-2, dim2=-1).abs() + noise.mT
            removed = covariance[:, :N, N:].square() / variance[:, :N, None]
            removed /= covariance.diagonal(dim1=-2, dim2=-1)[:, None, N:].abs() + 1e-300
            share = shares[k].T
            if member.output_root is not None:  # Its normals mix all its outputs.
                removed, share = (
                    removed.mean(0, keepdim=True),
                    share.sum(0, keepdim=True),
                )
            gains[:, k] = (
                (removed.clamp(max=1) @ share[..., None]).sum((0, 2)).cpu().numpy()
            )
        return gains

    @torch.no_grad()
    def _outputs(
        self, points: Mapping[str, np.ndarray], nodes: np.ndarray | None
    ) -> Outputs:
        space, draws = self.settings.space, dict[str, Tensor]()
        U = {name: space.tensor(P)[None, None] for name, P in points.items()}
        normals = space.tensor(
            np.zeros((1, sum(self.normals))) if nodes is None else nodes
        )
        parts = normals[:, None, None].split(self.normals, -1)
        for stage, view, part in zip(
            self.model.stages, self.propagator.views, parts, strict=True
        ):
            Z = stage.gather(U.get(stage.name, U[""]), draws)
            if nodes is None and isinstance(view.model, KrigingModel):
                draw = view.model.predictor.means(Z)  # Without the costly variances.
                draws[stage.name] = (
                    draw if view.warp is None else view.warp.invert(draw)
                )
            else:
                draws[stage.name] = view.sample_each(Z, part)
        if (formulas := self.settings.combinations) is not None:
            draws[COMBINED] = formulas(
                draws, space.stretch(U[""], list(range(space.dim)))
            )
        return {
            name: draw.expand(len(normals), -1, -1, -1)[:, 0].cpu().double().numpy()
            for name, draw in draws.items()
        }
