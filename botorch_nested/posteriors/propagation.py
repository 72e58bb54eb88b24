"""The three ways to carry uncertainty through a graph of stages."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_nested.graph import Stage
from botorch_nested.numerics.first_order import FirstOrderDistribution
from botorch_nested.numerics.gaussian import normal_nodes, safe_sqrt
from botorch_nested.numerics.mixture import GaussianMixture
from botorch_nested.numerics.warps import Warp
from botorch_nested.posteriors.view import StageView

_CHUNK_ELEMENTS = 2**22


class Picks(NamedTuple):
    """A readout of single outputs, whose cost grows only linearly with their number.

    Attributes:
        columns: The `o` positions among the outputs of all stages, and then those of
            `combine`.
        signs: Their `o` factors, 1 or -1.
        reads_early: Whether any of them is of a stage before the last.
        combine: Maps the stages' outputs by name, and X, to further quantities.
        combined_last: The groups of the last stage's columns that it reads. Each moves
            as one when the variance of those quantities is linearised.
    """

    columns: Tensor
    signs: Tensor
    reads_early: bool
    combine: Callable[[Mapping[str, Tensor], Tensor], Tensor] | None = None
    combined_last: Sequence[list[int]] = ()


class Propagator:
    """Evaluates a network at `batch x q x d` points X.

    A `readout` is a `total outputs x o` matrix that combines the outputs of all
    stages, taken in the order of the stages, into the o quantities of interest.

    Args:
        stages: The stages, each after its parents.
        views: Their models, in the same order.
    """

    def __init__(self, stages: Sequence[Stage], views: Sequence[StageView]) -> None:
        self.stages, self.views = stages, views
        self.normals = [view.normals for view in views]
        self.outputs = sum(view.outputs for view in views)
        self._last_readout: tuple[Tensor, Tensor | None, Tensor] | None = None

    def warped(
        self, readout: Tensor | Picks, offset: Tensor | float = 0.0
    ) -> tuple[Propagator, Warp | None]:
        """Return the network with its last stage on the scale where it is Gaussian.

        Also return the warp from the o quantities, plus the offset, to that scale. If
        one of them adds another output to one of the last stage's, there is no such
        warp, and the last stage stays in the user's units. Either way, the first-order
        form of the result linearises the earlier stages at their medians.

        Args:
            readout: `total outputs x o` weights.
            offset: What is added to the o quantities.
        """
        *early, view = self.views
        early, start = [view.at_medians for view in early], self.outputs - view.outputs
        if isinstance(readout, Picks):
            is_last = (readout.columns >= start) & (readout.columns < self.outputs)
            rows, factor = (readout.columns - start) * is_last, readout.signs
            is_mixed = bool(readout.combined_last)
        else:
            last = readout[start:]
            is_last, rows, factor = last.any(0), last.abs().argmax(0), last.sum(0)
            is_mixed = view.warp is not None and bool(
                (is_last & ((readout != 0).sum(0) > 1)).any()
            )
        if view.warp is None or is_mixed:
            return Propagator(self.stages, [*early, view]), None
        warp = view.warp.map(lambda part: part.index_select(-1, rows))
        propagator = Propagator(self.stages, [*early, view.warped])
        return propagator, warp.rescaled(factor.where(is_last, 1), offset, is_last)

    @cached_property
    def tangent(self) -> Propagator:
        """The network with each learned stage linearised at the first of q points."""
        return Propagator(self.stages, [view.tangent for view in self.views])

    def sample(self, X: Tensor, normals: Tensor) -> Tensor:
        """Draw every stage's outputs jointly over the q points.

        Args:
            X: `batch x q x d` points.
            normals: `S x batch x q x sum(normals)` standard normals.

        Returns:
            `S x batch x q x total outputs` draws.
        """
        draws: dict[str, Tensor] = {}
        parts = normals.split(self.normals, -1)
        for stage, view, part in zip(self.stages, self.views, parts, strict=True):
            Z = stage.gather(X, draws)
            if Z.dim() == X.dim():
                draws[stage.name] = view.sample(Z, part)
                continue
            # Each sample has its own q x q covariance, so take a few at a time.
            elements = Z.shape[1:-1].numel() * (X.shape[-2] + 50)
            size = max(_CHUNK_ELEMENTS // (elements + 1), 1)
            chunks = map(view.sample, Z.split(size), part.split(size))
            draws[stage.name] = torch.cat(list(chunks))
        return _side_by_side(list(draws.values()), normals.shape[:-1])

    def nodes(self, count: int, like: Tensor, seed: int = 0) -> Tensor:
        """Return `S x K` fixed normals for the stages before the last."""
        return normal_nodes(count, sum(self.normals[:-1]), like, seed)

    def upstream(
        self, X: Tensor, nodes: Tensor, given: Mapping[str, Tensor] | None = None
    ) -> dict[str, Tensor]:
        """Draw `S x batch x q x m` outputs of all stages but the last, point by point.

        Args:
            X: `batch x q x d` points.
            nodes: `S x K` normals, as from `nodes`.
            given: `batch x q x m` outputs that are already known, by stage, and NaN
                where they are not.
        """
        nodes = nodes.view(len(nodes), *[1] * (X.dim() - 1), nodes.shape[-1])
        parts = nodes.split(self.normals[:-1], -1) if len(self.views) > 1 else ()
        draws: dict[str, Tensor] = {}
        for stage, view, part in zip(self.stages, self.views, parts, strict=False):
            draw = view.sample_each(stage.gather(X, draws), part)
            if given and (known := given.get(stage.name)) is not None:
                draw = draw.where(known.isnan(), known)
            draws[stage.name] = draw
        return draws

    def mixture(
        self,
        X: Tensor,
        nodes: Tensor,
        readout: Tensor | Picks,
        given: Mapping[str, Tensor] | None = None,
    ) -> GaussianMixture:
        """Return the `S x batch x q x o` Gaussians given each draw of `upstream`.

        Args:
            X: `batch x q x d` points.
            nodes: `S x K` normals, as from `nodes`.
            readout: `total outputs x o` weights.
            given: `batch x q x m` outputs that are already known, by stage, and NaN
                where they are not.
        """
        draws = self.upstream(X, nodes, given)
        early = last = None
        if not isinstance(readout, Picks):
            early, last = self._split(readout)
        mean, variance = self.views[-1].moments(self.stages[-1].gather(X, draws), last)
        if mean.dim() == X.dim():
            mean, variance = mean.unsqueeze(0), variance.unsqueeze(0)
        if isinstance(readout, Picks):
            return self._picked(readout, X, draws, GaussianMixture(mean, variance))
        if early is not None:
            mean = mean + _side_by_side(list(draws.values()), mean.shape[:-1]) @ early
        return GaussianMixture(mean, variance)

    def _picked(
        self, picks: Picks, X: Tensor, draws: dict[str, Tensor], last: GaussianMixture
    ) -> GaussianMixture:
        (mean, variance), batch = last, last.means.shape[:-1]
        means, variances, start = [mean], [variance], self.outputs - mean.shape[-1]
        if (combine := picks.combine) is not None:
            name = self.stages[-1].name
            means.append(combine(draws | {name: mean}, X).expand(*batch, -1))
            variances.append(torch.zeros_like(means[-1]))
            for group in picks.combined_last:
                moved = mean.clone()
                moved[..., group] += safe_sqrt(variance[..., group])
                change = combine(draws | {name: moved}, X) - means[-1]
                variances[-1] = variances[-1] + change.square()
        if picks.reads_early:
            means = [*draws.values(), *means]
            variances, start = [mean.new_zeros(start), *variances], 0
        mean, variance = (
            _side_by_side(tables, batch)[..., picks.columns - start]
            for tables in (means, variances)
        )
        return GaussianMixture(picks.signs * mean, variance)

    def first_order(self, X: Tensor, readout: Tensor) -> FirstOrderDistribution:
        """Linearise every stage in its parents' outputs; the result is `batch x q x o`.

        Each output is tracked as a mean and its loadings on all earlier normals, so
        branches that share an ancestor stay correlated.

        Args:
            X: `batch x q x d` points.
            readout: `total outputs x o` weights.
        """
        means: dict[str, Tensor] = {}
        loadings: dict[str, Tensor] = {}
        total, start = max(sum(self.normals[:-1]), 1), 0

        def of_parents(stage: Stage) -> Tensor:
            parts = [loadings[parent] for parent in stage.parents]
            return torch.cat(parts, -2) if parts else X.new_zeros(0, total)

        for stage, view in zip(self.stages[:-1], self.views, strict=False):
            inherited = of_parents(stage)
            Z = stage.gather(X, means)
            if stage.parents:
                mean, root, jacobian = view.linearised(Z, inherited.shape[-2])
            else:
                mean, root = view.mean_and_root(Z)
            if view.normals < total:
                root = pad(root, (start, total - start - view.normals))
            loading = jacobian @ inherited + root if stage.parents else root
            means[stage.name], loadings[stage.name] = mean, loading
            start += view.normals

        stage, view = self.stages[-1], self.views[-1]
        early, last = self._split(readout)
        inherited = of_parents(stage)
        mean, c_g, *jacobians = view.linearised_readout(
            stage.gather(X, means), inherited.shape[-2], last
        )
        c_h, c_hg = (jacobian @ inherited for jacobian in jacobians)
        if early is not None:
            mean = mean + torch.cat(list(means.values()), -1) @ early
            c_h = c_h + early.mT @ torch.cat(list(loadings.values()), -2)
        return FirstOrderDistribution(mean, c_h, c_g, c_hg)

    def _split(self, readout: Tensor) -> tuple[Tensor | None, Tensor]:
        """Return the earlier stages' weights, unless they are all 0, and the last's.

        The answer is kept, since telling takes a read from the device.
        """
        if self._last_readout is None or self._last_readout[0] is not readout:
            early, last = readout.tensor_split([-self.views[-1].outputs])
            self._last_readout = readout, early if early.any() else None, last
        return self._last_readout[1:]


def _side_by_side(tables: Sequence[Tensor], shape: torch.Size) -> Tensor:
    return torch.cat([table.expand(*shape, -1) for table in tables], -1)
