"""`Propagator`'s mixture and first order for kriging stages, with backward passes.

The outputs of all stages but the last, followed by X, form one table of values. Each
stage reads some of its columns and writes others.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.numerics.arrays import total, transposed
from botorch_nested.posteriors.numpy_backend.jacobians import Jacobians
from botorch_nested.posteriors.numpy_backend.moments import Moments
from botorch_nested.posteriors.numpy_backend.tables import NumpyKriging


class Node(NamedTuple):
    """A stage with m outputs, in a network whose earlier stages take K normals.

    Attributes:
        model: Its tables.
        reads: The columns of the table of values that are its inputs.
        inherited: The first of those, which are its parents' outputs.
        writes: The columns that are its outputs.
        root: `m x K`, the root of the correlation of its outputs.
    """

    model: NumpyKriging
    reads: list[int]
    inherited: list[int]
    writes: slice
    root: np.ndarray


def connect(
    stages: Sequence[Stage], models: Sequence[NumpyKriging], roots: Sequence[np.ndarray]
) -> list[Node]:
    """Return a node for each stage.

    Args:
        stages: The stages, each after its parents.
        models: Their tables.
        roots: The `m x normals` root of the correlation of each one's outputs.
    """
    width, K = (sum(root.shape[axis] for root in roots[:-1]) for axis in (0, 1))
    nodes, start, normal = [], 0, 0
    columns: dict[str, range] = {}
    for stage, model, root in zip(stages, models, roots, strict=True):
        m, count = root.shape
        padded = np.zeros((m, K + count))
        padded[:, normal : normal + count] = root
        inherited = [column for parent in stage.parents for column in columns[parent]]
        reads = inherited + [width + column for column in stage.inputs]
        writes, columns[stage.name] = slice(start, start + m), range(start, start + m)
        nodes.append(Node(model, reads, inherited, writes, padded[:, :K]))
        start, normal = start + m, normal + count
    return nodes


class Mixture:
    """The last stage's Gaussians given S draws of the earlier stages at N points.

    Args:
        nodes: The stages. The last has a single output.
        X: `N x d` points.
        normals: `S x K`.

    Attributes:
        mean: `S x N`, on the warped scale.
        deviation: `S x N`, likewise.
        moments: Those of each stage: at the N points if it has no parents, and
            otherwise at the `S N` pairs of a draw and a point.
    """

    def __init__(self, nodes: Sequence[Node], X: np.ndarray, normals: np.ndarray):
        self.nodes, self.width = nodes, nodes[-1].writes.start
        self.normals = [normals @ node.root.T for node in nodes]
        self.values = np.empty((len(normals), len(X), self.width + X.shape[-1]))
        self.values[..., self.width :] = X
        self.moments: list[Moments] = []
        for node, own in zip(nodes, self.normals, strict=True):
            Z = (self.values if node.inherited else self.values[0]).take(node.reads, -1)
            moments = Moments(node.model, Z.reshape(-1, Z.shape[-1]))
            self.moments.append(moments)
            mean = moments.mean.reshape(-1, len(X), len(node.root))
            deviation = moments.deviation.reshape(mean.shape)
            if node is not nodes[-1]:
                draws, warp = mean + deviation * own[:, None], node.model.output_warp
                self.values[..., node.writes] = warp.invert(draws) if warp else draws
        self.mean, self.deviation = mean[..., 0], deviation[..., 0]

    def gradient(self, d_mean: np.ndarray, d_deviation: np.ndarray) -> np.ndarray:
        """Carry `S x N` gradients in the last stage's moments to the `N x d` points.

        Only the pairs that have a gradient are carried, which are often few.
        """
        is_used = (d_mean != 0) | (d_deviation != 0)
        is_used[0] = True  # No point may be left without a pair.
        point, draw = is_used.T.nonzero()
        N = is_used.shape[1]
        rows, starts = draw * N + point, point.searchsorted(np.arange(N))
        d_values = np.zeros((len(rows), self.values.shape[-1]))
        d_moments = d_mean[draw, point, None], d_deviation[draw, point, None]
        for k, node in reversed(list(enumerate(self.nodes))):
            if node is not self.nodes[-1]:
                d_draws = d_values[:, node.writes]
                if (warp := node.model.output_warp) is not None:
                    d_draws /= warp.derivative(self.values[draw, point, node.writes])
                d_moments = d_draws, d_draws * self.normals[k][draw]
            if node.inherited:
                d_values[:, node.reads] += self.moments[k].gradient(*d_moments, rows)
            else:
                sums = (np.add.reduceat(part, starts) for part in d_moments)
                d_values[np.ix_(starts, node.reads)] += self.moments[k].gradient(*sums)
        return np.add.reduceat(d_values[:, self.width :], starts)


class FirstOrder:
    """The coefficients of `FirstOrderDistribution`, at the earlier stages' medians.

    Args:
        nodes: The stages. The last has a single output.
        X: `N x d` points.

    Attributes:
        mean: `N`.
        c_h: `N x K`.
        c_g: `N`.
        c_hg: `N x K`.
    """

    def __init__(self, nodes: Sequence[Node], X: np.ndarray) -> None:
        self.nodes, self.width = nodes, nodes[-1].writes.start
        self.values = np.empty((len(X), self.width + X.shape[-1]))
        self.values[:, self.width :] = X
        # The derivatives of the outputs in the normals, and in their warped values.
        self.loadings = np.empty((len(X), self.width, nodes[0].root.shape[-1]))
        self.scales = np.ones((len(X), self.width, 1))
        self.moments: list[Moments | Jacobians] = []
        for node in nodes:
            Z, parents = self.values.take(node.reads, -1), node.inherited
            moments: Moments | Jacobians
            if parents:
                moments = Jacobians(node.model, Z)
                inherited = moments.jacobian[..., : len(parents)]
                inherited = inherited @ self.loadings[:, None, parents]
            else:
                moments = Moments(node.model, Z)
            self.moments.append(moments)
            if node is nodes[-1]:
                break
            own = moments.deviation[..., None] * node.root
            median, warp = moments.mean, node.model.output_warp
            if warp is not None:
                median, scale = warp.linearised(median, moments.deviation**2)
                self.scales[:, node.writes, 0] = scale
            own = own + inherited[:, :, 0] if parents else own
            self.values[:, node.writes] = median
            self.loadings[:, node.writes] = own * self.scales[:, node.writes]
        self.mean, self.c_g = moments.mean[:, 0], moments.deviation[:, 0]
        self.c_h, self.c_hg = inherited[:, 0, 0], inherited[:, 0, 1]

    def gradient(
        self,
        d_mean: np.ndarray,
        d_c_h: np.ndarray,
        d_c_g: np.ndarray,
        d_c_hg: np.ndarray,
    ) -> np.ndarray:
        """Carry gradients in the four coefficients back to the `N x d` points."""
        d_values, d_loadings = np.zeros(self.values.shape), 0 * self.loadings
        d_mean, d_deviation = d_mean[:, None], d_c_g[:, None]
        d_inherited = np.stack([d_c_h, d_c_hg], 1)[:, None]
        for node, moments in zip(self.nodes[::-1], self.moments[::-1], strict=True):
            if node is not self.nodes[-1]:
                d_mean, d_outputs = d_values[:, node.writes], d_loadings[:, node.writes]
                d_own = d_outputs * self.scales[:, node.writes]
                d_deviation = (d_own * node.root).sum(-1)
                d_inherited = d_own[:, :, None] * [[1.0], [0.0]]
                if (warp := node.model.output_warp) is not None:
                    d_log = total(d_outputs * self.loadings[:, node.writes])[..., 0]
                    of_median, *of_log = warp.linearised_gradients(
                        moments.mean, moments.deviation
                    )
                    d_mean = d_mean * of_median + d_log * of_log[0]
                    d_deviation += d_log * of_log[1]
            if isinstance(moments, Moments):
                d_values[:, node.reads] += moments.gradient(d_mean, d_deviation)
                continue
            parents, d_jacobian = node.inherited, np.zeros(moments.jacobian.shape)
            loadings = transposed(self.loadings[:, None, parents])
            d_jacobian[..., : len(parents)] = d_inherited @ loadings
            jacobian = transposed(moments.jacobian[..., : len(parents)])
            d_loadings[:, parents] += (jacobian @ d_inherited).sum(1)
            d_values[:, node.reads] += moments.gradient(d_mean, d_deviation, d_jacobian)
        return d_values[:, self.width :]
