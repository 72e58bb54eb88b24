"""Carries points in the user's units and batch shapes to a `KrigingSolver`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_nested.numerics.gp.kernels import Correlation
from botorch_nested.numerics.gp.kriging import KrigingSolver
from botorch_nested.numerics.gp.likelihood import NUGGET
from botorch_nested.numerics.gp.precision import VARIANCE_FLOOR
from botorch_nested.numerics.gp.trends import polynomial_basis, polynomial_gradients
from botorch_nested.numerics.linalg import common_shape, jittered_cholesky
from botorch_nested.numerics.warps import Warp

SMALLEST_NUGGET = 1e-13
# Bounds the memory of a prediction, and keeps its temporaries in the CPU's cache.
_CHUNK_ELEMENTS = {"cpu": 2**17}
_GPU_CHUNK_ELEMENTS = 2**25
_FEWEST_CHUNK_POINTS = 256


class KrigingState(NamedTuple):
    """A kriging model's data and hyperparameters, in the user's units.

    The tables broadcast to `batch x m`, one process for each, followed by these shapes.

    Attributes:
        X: `batch x n x d` inputs, which all processes share.
        trend: Maps such inputs and a size t to `batch x n x t` basis functions.
        centre: The `1 x d` midpoints of the inputs.
        values: `n` observations, after any warp.
        noise: Their `n` noise variances.
        offset: Their mean, as a table of `1`.
        spread: Their deviation, likewise.
        active: The `t` mask of the basis functions in use.
        lengthscale: `1 x d`.
        variance: The process variance.
        family: The index into `KERNELS`.
        power: The exponent of "powexp".
        width: The `1 x d` ranges of the inputs, if the trend is a polynomial in
            (X - centre) / width.
        input_warp: The `1 x d` warps of the inputs, for kernels and polynomials.
        output_warp: What was applied to the `batch x n x m` outputs. A predictor does
            not undo it.
    """

    X: Tensor
    trend: Callable[[Tensor, int], Tensor]
    centre: Tensor
    values: Tensor
    noise: Tensor
    offset: Tensor
    spread: Tensor
    active: Tensor
    lengthscale: Tensor
    variance: Tensor
    family: Tensor
    power: Tensor
    width: Tensor | None = None
    input_warp: Warp | None = None
    output_warp: Warp | None = None

    def of_outputs(self, outputs: Tensor) -> KrigingState:
        """Return the state of some of the m outputs."""
        tables = ("values", "noise", "offset", "spread", "active")
        warp = self.input_warp
        if warp is not None:
            warp = Warp(warp.low, warp.width, warp.skew[..., outputs, :, :])
        return self._replace(
            **{name: getattr(self, name)[..., outputs, :] for name in tables},
            lengthscale=self.lengthscale[..., outputs, :, :],
            variance=self.variance[..., outputs],
            family=self.family[..., outputs],
            power=self.power[..., outputs],
            input_warp=warp,
            output_warp=None,
        )


class KrigingPredictor:
    """A kriging model's factorised state: one process for each batch entry and output.

    Leading dimensions that the model lacks are folded into the points, so that no
    `n x n` matrix is ever copied to match them.

    Args:
        state: The data and hyperparameters of `batch x m` processes.
    """

    def __init__(self, state: KrigingState) -> None:
        self.batch, self.m = state.X.shape[:-2], state.values.shape[-2]
        self.trend, self.size = state.trend, state.active.shape[-1]
        self.variance = self._per_process(state.variance, 0)[:, None]
        self.offset = self._per_process(state.offset, 1)
        self.lengthscale = self._per_process(state.lengthscale, 2)
        self.centre = self._per_process(state.centre, 2)
        self.width = None if state.width is None else self._per_process(state.width, 2)
        self.input_warp, self.output_warp = state.input_warp, state.output_warp
        self.noise = state.noise.mT
        self.process_warp = state.input_warp and state.input_warp.map(
            partial(self._per_process, event_dims=2)
        )
        # NUGGET is a share of the data's variance. Smooth fits have a process variance
        # far above that, and would stop interpolating if it were a share of theirs.
        spread = self._per_process(state.spread, 1).square()
        if (warp := state.output_warp) is not None and warp.is_square is not None:
            # Near its pivot, the root of a square magnifies whatever the nugget leaves.
            spread = spread * ~self._per_process(warp.is_square.mT, 1)
        self.nugget = (NUGGET * spread / self.variance).clamp(SMALLEST_NUGGET, NUGGET)
        points, basis = self.fold(state.X)[0]
        self.solver = KrigingSolver(
            Correlation(
                self._per_process(state.family, 0), self._per_process(state.power, 0)
            ),
            points,
            self._per_process(state.values, 1) - self.offset,
            basis,
            self._per_process(state.active, 1),
            self._per_process(state.noise, 1) / self.variance,
            self.nugget[:, 0],
            self.variance,
        )

    @property
    def process_variance(self) -> Tensor:
        """The `batch x 1 x m` prior variances."""
        return self.variance.view(*self.batch, 1, self.m)

    @property
    def nugget_variance(self) -> Tensor:
        """The `batch x 1 x m` variances of the nugget."""
        return self.nugget.view(*self.batch, 1, self.m) * self.process_variance

    def moments(self, X: Tensor, fused: bool = False) -> tuple[Tensor, Tensor]:
        """Return `... x q x m` marginal means and variances at `... x q x d` points."""
        folded, batch = self.fold(X)
        predict = partial(self.solver.moments, fused=fused)
        mean, variance = self._in_chunks(predict, *folded)
        mean = self.unfold(mean + self.offset, batch, X.shape[-2])
        return mean, self.unfold(variance * self.variance, batch, X.shape[-2])

    def means(self, X: Tensor) -> Tensor:
        """Return the `... x q x m` means alone, which is far quicker with many runs."""
        folded, batch = self.fold(X)
        mean, _ = self._in_chunks(lambda *at: (self.solver.means(*at),) * 2, *folded)
        return self.unfold(mean + self.offset, batch, X.shape[-2])

    @property
    def has_gradients(self) -> bool:
        """Whether `gradients` applies: to polynomial trends, and to fixed runs."""
        return self.width is not None and not self.solver.from_kernel.requires_grad

    def gradients(
        self, X: Tensor, fused: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return `moments`, and their `... x q x 2 x d x m` gradients in the points."""
        (points, basis), batch = self.fold(X)
        found = self.solver.gradients(points, basis, fused)
        mean, variance, in_points, in_basis = found
        gradients = self._in_user_units(X, batch, points, in_points, in_basis)
        units = torch.cat([torch.ones_like(self.variance), self.variance], -1)
        q, d = X.shape[-2:]
        return (
            self.unfold(mean + self.offset, batch, q),
            self.unfold(variance * self.variance, batch, q),
            self.unfold(gradients * units[:, None, :, None], batch, q, 2, d),
        )

    def feature_gradients(self, X: Tensor) -> Tensor:
        """Return the `P x N x d x (n + t)` gradients of the correlations and basis."""
        (points, _), batch = self.fold(X)
        runs, t = self.solver.points, self.size
        slope = self.solver.correlation.evaluate(points, runs, order=1)[1]
        in_points = 2 * slope.unsqueeze(-1) * (points.unsqueeze(2) - runs.unsqueeze(1))
        identity = torch.eye(t, dtype=runs.dtype, device=runs.device)
        in_basis = pad(identity, (0, 0, runs.shape[1], 0))
        in_points = pad(in_points, (0, 0, 0, t))
        in_basis = in_basis.expand(*in_points.shape[:-1], t)
        return self._in_user_units(X, batch, points, in_points, in_basis).mT

    def joint_root(
        self, X: Tensor, noise: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return `... x q x m` means and `... x m x q x q` roots of the covariances.

        Args:
            X: `... x q x d` points.
            noise: Variances to add, which broadcast to the means.
        """
        mean, covariance = self.covariance(X)
        return mean, self.root(covariance, self.process_variance, noise)

    def covariance(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means, and the covariances relative to the process variances."""
        folded, batch = self.fold(X)
        q = X.shape[-2]
        shape = batch.numel() // self.batch.numel(), q
        grouped = (part.unflatten(1, shape) for part in folded)
        mean, covariance = self._in_chunks(self.solver.joint, *grouped)
        mean = self.unfold(mean.flatten(1) + self.offset, batch, q)
        return mean, self.unfold(covariance, batch, q, q).movedim(-1, -3)

    @staticmethod
    def root(covariance: Tensor, variance: Tensor, noise: Tensor | None) -> Tensor:
        """Return roots of those, given `batch x 1 x m` variances and the noise."""
        if noise is not None:
            share = (noise / variance).mT.expand(covariance.shape[:-1])
            covariance = covariance + torch.diag_embed(share)
        root = jittered_cholesky(covariance, 10 * VARIANCE_FLOOR)
        return root * variance.mT.sqrt().unsqueeze(-1)

    def trend_mean(self, X: Tensor) -> Tensor:
        """Return the `... x q x m` prior means."""
        (_, basis), batch = self.fold(X)
        trend = (basis * self.solver.coefficients[:, None]).sum(-1)
        return self.unfold(trend + self.offset, batch, X.shape[-2])

    def weighted(self, X: Tensor, values: Tensor) -> Tensor:
        """Return the `... x q x m` kriging at X of other `... x n x m` observations."""
        return (self.weights(X) @ values.mT.unsqueeze(-1))[..., 0].mT

    def weights(self, X: Tensor) -> Tensor:
        """Return the `... x m x q x n` weights of the runs in the means at X."""
        folded, batch = self.fold(X)
        weights = self.solver.weights(*folded)
        q, n = X.shape[-2], weights.shape[-1]
        return self.unfold(weights, batch, q, n).movedim(-1, -3)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return `batch x n x m` leave-one-out errors and their variances."""
        error, variance = self.solver.leave_one_out()
        n = error.shape[-1]
        error = self.unfold(error, self.batch, n)
        return error, self.unfold(variance * self.variance, self.batch, n)

    def fold(self, X: Tensor) -> tuple[tuple[Tensor, Tensor], torch.Size]:
        """Return `P x N x d` scaled points with their basis, and the batch shape."""
        batch = X.shape[:-2]
        if self.batch and batch[-len(self.batch) :] != self.batch:
            batch = common_shape(batch, self.batch)
            if batch[-len(self.batch) :] != self.batch:
                raise ValueError(
                    f"Points with batch shape {tuple(X.shape[:-2])} do not fit a model "
                    f"with batch shape {tuple(self.batch)}. Put new dimensions first."
                )
        inputs, warp = self._for_each_process(X, batch), self.process_warp
        offsets = (inputs if warp is None else warp.apply(inputs)) - self.centre
        if warp is None or self.width is None or self.size == 1:
            basis = self._for_each_process(self.trend(X, self.size), batch)
        else:
            basis = polynomial_basis(offsets / self.width, self.size)
        return (offsets / self.lengthscale, basis), batch

    def unfold(self, values: Tensor, batch: torch.Size, *event: int) -> Tensor:
        """Undo `fold`: `P x N x ...` becomes `batch x event x m`."""
        B = self.batch.numel()
        if len(values) == 1:
            return values.reshape(*batch, *event, 1)
        if B == 1:
            return values.reshape(self.m, *batch, *event).movedim(0, -1)
        values = values.reshape(B, self.m, batch.numel() // B, *event)
        return values.movedim(1, -1).transpose(0, 1).reshape(*batch, *event, self.m)

    def _in_user_units(
        self,
        X: Tensor,
        batch: torch.Size,
        points: Tensor,
        in_points: Tensor,
        in_basis: Tensor,
    ) -> Tensor:
        """Chain partial derivatives in the folded points and basis: `P x N x r x d`."""
        gradients = in_points / self.lengthscale.unsqueeze(1)
        if self.size > 1 and self.width is not None:
            U = (points * (self.lengthscale / self.width)).unsqueeze(-2)
            of_trend = polynomial_gradients(U, in_basis)
            gradients = gradients.addcdiv(of_trend, self.width.unsqueeze(1))
        if self.process_warp is None:
            return gradients
        of_warp = self.process_warp.derivative(self._for_each_process(X, batch))
        return gradients * of_warp.unsqueeze(-2)

    def _for_each_process(self, table: Tensor, batch: torch.Size) -> Tensor:
        """Map a `... x q x k` table that broadcasts to the batch to `P x N x k`."""
        B, (q, k) = self.batch.numel(), table.shape[-2:]
        if B == 1:
            table = table.reshape(1, -1, k)
            return table if self.m == 1 else table.expand(self.m, -1, -1)
        table = table.expand(*batch, q, k).reshape(batch.numel() // B, B, q, k)
        return table.transpose(0, 1).flatten(1, 2).repeat_interleave(self.m, 0)

    def _per_process(self, value: Tensor, event_dims: int) -> Tensor:
        event = value.shape[value.dim() - event_dims :]
        return value.expand(*self.batch, self.m, *event).reshape(-1, *event)

    def _in_chunks(
        self,
        predict: Callable[..., tuple[Tensor, Tensor]],
        points: Tensor,
        basis: Tensor,
    ) -> tuple[Tensor, Tensor]:
        budget = _CHUNK_ELEMENTS.get(points.device.type, _GPU_CHUNK_ELEMENTS)
        P, n = self.solver.points.shape[:2]
        fewest = min(_FEWEST_CHUNK_POINTS, 32 * budget // (P * n))
        count = max(budget // (P * n), fewest)
        size = max(count // max(points.shape[2:-1].numel(), 1), 1)
        if size >= points.shape[1]:
            return predict(points, basis)
        chunks = map(predict, points.split(size, 1), basis.split(size, 1))
        first, second = zip(*chunks, strict=True)
        return torch.cat(first, 1), torch.cat(second, 1)
