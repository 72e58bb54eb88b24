"""Runs a fitted network in place of the simulators, and finds where it errs."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.base import believe
from botorch_nested.models.fidelity import FidelityModel
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.gaussian import normal_nodes
from botorch_nested.posteriors.shared import SharedPredictor
from botorch_nested.strategy.barrier import FailureBarrier
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.study.constraints.combined import COMBINED

Outputs = dict[str, np.ndarray]
# Maps the `S x n x m` outputs of all stages to the `S x n x o` values that matter.
Quantities = Callable[[Outputs], np.ndarray]

# Cross-validation deals each stage's runs into this many folds, in turn.
FOLDS = 8
_CHUNK_VALUES = 2**22


class Emulation:
    """Predicts every stage at `n x d` unit points.

    The model's error is a function of K standard normals, a few for each learned stage.
    A draw keeps them the same at every point, so that errors do not average out.

    Args:
        surrogate: The model of one step.
        believes: Whether pending and failed runs are taken to come out as predicted.
        fold: The runs to leave out of every stage, which keeps its hyperparameters.

    Attributes:
        normals: How many of the K belong to each stage.
    """

    def __init__(
        self, surrogate: Surrogate, believes: bool = False, fold: int | None = None
    ) -> None:
        (step,), self.model = surrogate.steps, surrogate.at_any_level
        self._step, self.settings = step, step.data.settings
        if fold is not None:
            self.model = _without_fold(surrogate.model, fold)
        lower = step.data.U[step.data.having("pending") & step.data.is_lower]
        taken = np.vstack([step.points("pending"), step.points("failed"), lower])
        if believes and len(taken):
            self.model = believe(self.model, self.settings.space.tensor([taken]))
        self.propagator = self.model.propagator(fused=True)
        self.normals = self.propagator.normals

    @cached_property
    def barrier(self) -> FailureBarrier:
        return FailureBarrier([self._step])

    def nodes(self, count: int, seed: int = 0) -> np.ndarray:
        """Return `count x K` normals, in opposite pairs."""
        like, size = torch.zeros(0, dtype=torch.double), max(sum(self.normals), 1)
        return normal_nodes(count, size, like, seed).numpy()[:, : sum(self.normals)]

    def outputs(
        self,
        U: np.ndarray,
        nodes: np.ndarray | None = None,
        given: Outputs | None = None,
    ) -> Outputs:
        """Return each stage's `S x n x m` outputs, and any formulas of constraints.

        Args:
            U: `n x d` unit points.
            nodes: `S x K` normals; by default one row of zeros, for the medians.
            given: Some stages' `n x m` outputs, which replace their predictions.
        """
        draws = 1 if nodes is None else len(nodes)
        size = max(_CHUNK_VALUES // (draws * (self.propagator.outputs + 64)), 1)
        parts = []
        for rows in (slice(k, k + size) for k in range(0, len(U), size)):
            known = {name: table[rows] for name, table in (given or {}).items()}
            parts.append(self._outputs(U[rows], nodes, known))
        return {n: np.concatenate([part[n] for part in parts], 1) for n in parts[0]}

    def medians(self, U: np.ndarray, given: Outputs | None = None) -> Outputs:
        """Return the `n x m` tables of `outputs`, each at its parents' medians."""
        return {name: table[0] for name, table in self.outputs(U, None, given).items()}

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
            Z = stage.gather(tensor([U]), medians)
            if isinstance(member, FidelityModel):
                member, Z = member.joint, Z - member.shifts(Z)
            if not isinstance(member, KrigingModel):
                continue
            removed = _shares_removed(member, Z, N)
            share = shares[k].T
            if member.output_root is not None:  # Its normals mix all its outputs.
                removed = removed.mean(0, keepdim=True)
                share = share.sum(0, keepdim=True)
            # Any further normals are those of lower fidelities.
            gain = removed.clamp(max=1) @ share[: len(removed), :, None]
            gains[:, k] = gain.sum((0, 2)).cpu().numpy()
        return gains

    @torch.no_grad()
    def _outputs(
        self, points: np.ndarray, nodes: np.ndarray | None, given: Outputs
    ) -> Outputs:
        space, views = self.settings.space, self.propagator.views
        U, draws = space.tensor(points)[None, None], dict[str, Tensor]()
        zeros = np.zeros((1, sum(self.normals)))
        normals = space.tensor(zeros if nodes is None else nodes)
        parts = normals[:, None, None].split(self.normals, -1)
        for stage, view, part in zip(self.model.stages, views, parts, strict=True):
            if stage.name in given:
                draw = space.tensor(given[stage.name])[None, None]
            elif nodes is None and isinstance(view.model, KrigingModel):
                draw = view.model.medians(stage.gather(U, draws))
            else:
                draw = view.sample_each(stage.gather(U, draws), part)
            draws[stage.name] = draw
        if (formulas := self.settings.combinations) is not None:
            draws[COMBINED] = formulas(draws, space.stretch(U, list(range(space.dim))))
        return {
            name: draw.expand(len(normals), -1, -1, -1)[:, 0].cpu().double().numpy()
            for name, draw in draws.items()
        }


def _without_fold(model: NetworkModel, fold: int) -> NetworkModel:
    members = {stage.name: model[stage.name] for stage in model.stages}
    for name, member in members.items():
        if isinstance(member, KrigingModel):
            rows = torch.arange(member.train_X.shape[-2], device=member.train_X.device)
            members[name] = member.with_rows(rows % FOLDS != fold)
    return NetworkModel.from_stage_models(model.stages, members)


def _shares_removed(member: KrigingModel, Z: Tensor, N: int) -> Tensor:
    """Return the `m x N x n` shares of variance that N runs remove at n references.

    Z has the stage's `1 x (N + n) x k` inputs in both.
    """
    predictor = member.predictor
    core = predictor.core if isinstance(predictor, SharedPredictor) else predictor
    is_defined = Z[0].isfinite().all(-1)
    covariance = core.covariance(Z.nan_to_num())[1][0]
    covariance = covariance * is_defined * is_defined[:, None]
    variance = covariance.diagonal(dim1=-2, dim2=-1).abs()
    noise = core.noise.mean(-2) + core.nugget_variance[:, 0]
    observed = variance + (noise / core.process_variance[:, 0]).mT
    removed = covariance[:, :N, N:].square() / observed[:, :N, None]
    return removed / (variance[:, None, N:] + 1e-300)
