"""Universal kriging from one factorisation, for `P` processes of unit variance."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_nested.numerics.gp.kernels import Correlation
from botorch_nested.numerics.gp.precision import VARIANCE_FLOOR, ExtendedPrecision
from botorch_nested.numerics.linalg import (
    add_diagonal,
    identity_like,
    jittered_cholesky,
    masked_qr,
    solve_lower,
)


class KrigingSolver:
    """Factorises once, then answers every prediction with one matrix product.

    With K = L L' and L^-1 F = Q R, a point with correlations k and trend basis f has

        variance = 1 - |L^-1 k|^2 + |R'^-1 f - Q' L^-1 k|^2,  mean = k'alpha + f'beta.

    The two vectors and the mean are linear in (k, f); together they are its projection.

    Args:
        correlation: The processes' correlation functions.
        points: `P x n x d` inputs, in lengthscales.
        values: `P x n` observations.
        basis: `P x n x t` trend basis at the points.
        active: `P x t`, the basis functions that each process uses.
        noise: `P x n` noise variances, relative to the process variance.
        nugget: `P` starting values of the jitter, likewise relative.
        variance: The `P x 1` process variances, in the units of `values`.
    """

    def __init__(
        self,
        correlation: Correlation,
        points: Tensor,
        values: Tensor,
        basis: Tensor,
        active: Tensor,
        noise: Tensor,
        nugget: Tensor,
        variance: Tensor,
    ) -> None:
        self.correlation, self.points = correlation, points
        n, t = basis.shape[-2:]
        K = add_diagonal(correlation(points, points), noise)
        L = jittered_cholesky(K, nugget)
        del K
        Q, R = masked_qr(solve_lower(L, basis), active)
        whitened = solve_lower(L, values.unsqueeze(-1))
        explained = Q.mT @ whitened
        right = torch.cat([-Q, whitened - Q @ explained], -1)
        L_inverse = solve_lower(L, identity_like(L))
        rest = torch.linalg.solve_triangular(L.mT, right, upper=True)
        self.from_kernel = torch.cat([L_inverse.mT, rest], -1)
        R_inverse = solve_lower(R.mT, identity_like(R)).mT * active.unsqueeze(-1)
        self.from_basis = torch.cat([R_inverse, R_inverse @ explained], -1)
        self.signs = points.new_tensor([-1] * n + [1] * t + [0])
        self.precision = ExtendedPrecision(
            correlation, points, self.from_kernel, self.from_basis, self.signs, variance
        )

    @property
    def coefficients(self) -> Tensor:
        """The `P x t` generalised least-squares coefficients of the trend."""
        return self.from_basis[..., -1]

    def moments(
        self, points: Tensor, basis: Tensor, fused: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return `P x N` means and variances.

        Args:
            points: `P x N x d`, in lengthscales. If they need a gradient, they are
                taken to be those of a line search, and get extended precision.
            basis: `P x N x t`, the trend basis there.
            fused: Whether to skip extended precision.
        """
        projection, variance = self.project_points(points, basis, fused)
        return projection[..., -1].clone(), variance

    def means(self, points: Tensor, basis: Tensor) -> Tensor:
        """Return the means of `moments` alone: n operations a point, and not n^2."""
        k = self.correlation(points, self.points)
        means = k @ self.from_kernel[..., -1:] + basis @ self.from_basis[..., -1:]
        return means.squeeze(-1)

    def project_points(
        self, points: Tensor, basis: Tensor, fused: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the `P x N x (n + t + 1)` projection, and the variances."""
        k = self.correlation(points, self.points)
        return self._predict(points, basis, k, fused)

    def gradients(
        self, points: Tensor, basis: Tensor, fused: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return `moments`, and their partial derivatives in the points and the basis.

        Those are `P x N x 2 x d` and `P x N x 2 x t`, of the mean and then the
        variance. Autograd would take a pass over all processes for each of them.
        """
        k, dk = self.correlation.evaluate(points, self.points, order=1)
        projection, variance = self._predict(points, basis, k, fused)
        # The derivatives of both moments in the projection; the mean is its last entry.
        of_mean = (self.signs == 0).to(projection).expand_as(projection)
        of_variance = 2 * self.signs * (variance > VARIANCE_FLOOR).unsqueeze(-1)
        pairs = torch.stack([of_mean, of_variance * projection], -2).flatten(1, 2)
        in_basis = pairs[..., k.shape[-1] :] @ self.from_basis.mT
        in_squares = (pairs @ self.from_kernel.mT) * dk.repeat_interleave(2, 1)
        weighted = points.repeat_interleave(2, 1) * in_squares.sum(-1, keepdim=True)
        in_points = 2 * (weighted - in_squares @ self.points)
        shape = points.shape[1], 2
        in_points, in_basis = (t.unflatten(1, shape) for t in (in_points, in_basis))
        return projection[..., -1], variance, in_points, in_basis

    def joint(self, points: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """Return `P x E x q` means and `P x E x q x q` covariances.

        Args:
            points: `P x E x q x d`, in lengthscales.
            basis: `P x E x q x t`, the trend basis there.
        """
        k = self.correlation(points.flatten(1, 2), self.points)
        flat = self.project(k, basis.flatten(1, 2))
        projection = flat.unflatten(1, points.shape[1:3])
        update = (projection * self.signs) @ projection.mT
        covariance = self.correlation(points, points) + update
        if points.requires_grad and self.precision.applies:
            return self.precision.joint(points, basis, projection[..., -1], covariance)
        return projection[..., -1], covariance

    def weights(self, points: Tensor, basis: Tensor) -> Tensor:
        """Return the `P x N x n` weights of the observations in the means."""
        projection = self.project(self.correlation(points, self.points), basis)
        return -(projection * self.signs) @ self.from_kernel.mT

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return `P x n` errors and variances of each row predicted from the others.

        The closed form is from Dubrule (1983).
        """
        precision = -(self.from_kernel.square() @ self.signs)
        variance = 1 / precision.clamp_min(VARIANCE_FLOOR)
        return self.from_kernel[..., -1] * variance, variance

    def project(self, k: Tensor, basis: Tensor) -> Tensor:
        """Map `P x N x n` correlations and the basis to `P x N x (n + t + 1)`."""
        projection = torch.bmm(k, self.from_kernel)
        projection[..., k.shape[-1] :] += torch.bmm(basis, self.from_basis)
        return projection

    def _predict(
        self, points: Tensor, basis: Tensor, k: Tensor, fused: bool
    ) -> tuple[Tensor, Tensor]:
        projection = self.project(k, basis)
        variance = 1 + projection.square() @ self.signs
        if points.requires_grad and self.precision.applies and not fused:
            better = self.precision.moments(points, basis, projection, variance)
            projection, variance = better
        return projection, variance.clamp_min(VARIANCE_FLOOR)
