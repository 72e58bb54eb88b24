"""Universal kriging as a BoTorch model."""

from __future__ import annotations

import math
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor
from torch.nn import Module, Parameter

from botorch_nested.checks import as_bounds, check_table
from botorch_nested.graph import Noise, Trend, transform_name
from botorch_nested.models.kernel import KrigingKernel
from botorch_nested.models.kriging_base import KrigingBase, checked_noise, more_rows
from botorch_nested.models.kriging_fit import fit_kriging
from botorch_nested.models.scaling import output_scaling
from botorch_nested.models.transform import Warps, check_positive
from botorch_nested.models.trend import TrendBasis
from botorch_nested.numerics.gp.estimation import TYPICAL_LENGTHSCALE, Prior
from botorch_nested.numerics.gp.kernels import KERNELS
from botorch_nested.numerics.linalg import working_dtype
from botorch_nested.posteriors.kriging import (
    AddedNoise,
    KrigingPosterior,
    WarpedPosterior,
)

AUTO_KERNELS = ("matern5_2", "gauss")


class KrigingModel(KrigingBase, FantasizeMixin):
    """Independent universal kriging models of m outputs, in one batch.

    The trend's coefficients come from generalised least squares, and the variance
    includes their uncertainty. Everything is in the user's units, and is held in
    float64 even after `.float()`; predictions take the dtype of the points. More than
    12 outputs share kernels, and so their factorisations, where that costs little.

    Args:
        train_X: `batch x n x d` inputs.
        train_Y: `batch x n x m` outputs.
        bounds: `2 x d` ranges of the inputs; by default those of the data. Fewer
            columns describe the last inputs.
        kernel: "gauss", "exp", "powexp", "matern3_2" or "matern5_2". With "auto",
            each output takes the likelier of "gauss" and "matern5_2".
        trend: "constant", "linear", "squares" (no cross terms), "quadratic", "auto"
            to choose among these for each output, or a function from `... x d` inputs
            to `... x t` basis functions, to which a constant is added.
        noise: None to interpolate, "learn", or known variances that broadcast to
            `n x m`.
        transform: None for Gaussian outputs. With "auto", each output is Gaussian on a
            learned scale, and learns one for each input too. With "log", that scale is
            the logarithm of a positive output. Predictions are in the user's units, but
            a learned noise and the hyperparameters belong to those scales.
        prior: False for plain maximum likelihood, without the weak prior.

    Example:
        >>> gp = KrigingModel(train_X, train_Y, kernel="gauss", trend="linear").fit()
        >>> gp.posterior(X).mean
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        bounds: Any = None,
        *,
        kernel: str = "auto",
        trend: Trend = "auto",
        noise: Noise = None,
        transform: str | None = None,
        prior: bool | Prior = True,
    ) -> None:
        super().__init__()
        check_table("train_X", train_X)
        check_table("train_Y", train_Y, ("train_X", train_X))
        if kernel != "auto" and kernel not in KERNELS:
            raise ValueError(
                f"Unknown kernel {kernel!r}. Use 'auto' or one of {KERNELS}."
            )
        self.kernel_choices = AUTO_KERNELS if kernel == "auto" else (kernel,)
        self.learns_noise = isinstance(noise, str) and noise == "learn"
        self.prior, self.label = prior, "The model"
        dtype = working_dtype(train_X.device)
        X, Y = (table.detach().to(dtype, copy=True) for table in (train_X, train_Y))
        self._set_data(X, Y, None if self.learns_noise else checked_noise(noise, Y))
        self._num_outputs = Y.shape[-1]
        bounds = None if bounds is None else as_bounds(bounds).to(X)
        self.trend_basis = TrendBasis(trend, self.train_X, bounds)
        centre, spread = output_scaling(self.train_Y)
        self.register_buffer("Y_centre", centre, persistent=False)
        self.register_buffer("Y_spread", spread, persistent=False)

        variance = spread.squeeze(-2).square()
        typical = TYPICAL_LENGTHSCALE * math.sqrt(X.shape[-1]) * self.trend_basis.width
        lengthscale = typical.unsqueeze(-3).expand(*variance.shape, -1, -1)
        self.covar_module = KrigingKernel(self.kernel_choices[0], lengthscale, variance)
        with X.device:
            self.likelihood = GaussianLikelihood(
                noise_constraint=GreaterThan(0.0, transform=None),
                batch_shape=variance.shape,
            )
        learned = 1e-2 * self.learns_noise * variance.unsqueeze(-1)
        self.likelihood.noise_covar.raw_noise = Parameter(learned)
        size = torch.full_like(variance, self.trend_basis.sizes[0], dtype=torch.long)
        self.register_buffer("trend_size", size)
        self.transform, self.warps = transform_name(transform), Warps(lengthscale)
        if self.transform == "log":
            check_positive(self.label, self.train_Y)
            self.warps.set_logarithms(self.train_Y)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.train_X,)

    @property
    def train_targets(self) -> Tensor:
        return self.train_Y.mT.squeeze(-2)

    @property
    def noise_variances(self) -> Tensor:
        """The `batch x n x m` noise variances of the observations."""
        if self.known_noise is not None:
            return self.known_noise
        noise = self.likelihood.noise.detach().mT.expand_as(self.train_Y)
        if not self.learns_noise or (warp := self.predictor.output_warp) is None:
            return noise
        return noise / warp.derivative(self.train_Y).square()

    def fit(self) -> Self:
        """Estimate the hyperparameters by maximum likelihood, in place."""
        if self.batch_shape != self.trend_size.shape[:-1]:
            raise ValueError(
                "A batch of fantasies shares its hyperparameters and cannot be fitted. "
                "Fit the model first, and condition it afterwards."
            )
        with torch.inference_mode():
            self.set_hyperparameters(**fit_kriging(self))
        self._kept_output_root = None
        return self.eval()

    def custom_fit(self, mll: Module, **_: Any) -> Module:
        """Let `fit_gpytorch_mll` fit this model."""
        self.fit()
        return mll.eval()

    def set_hyperparameters(self, **values: Any) -> Self:
        """Fix hyperparameters by hand, in the user's units.

        Args:
            **values: `lengthscale`, which broadcasts to `m x d`; `variance`, `power`
                and `noise`, which broadcast to `m`.
        """
        kernel = self.covar_module
        targets = {
            "lengthscale": kernel.raw_lengthscale.data[..., 0, :],
            "variance": kernel.outputscale.data,
            "power": kernel.power.data,
            "noise": self.likelihood.noise_covar.raw_noise.data[..., 0],
            "family": kernel.family,
            "trend_size": self.trend_size,
        }
        for name, value in values.items():
            if name not in targets:
                raise TypeError(
                    f"Unknown hyperparameter {name!r}. Use {list(targets)}."
                )
            target = targets[name]
            value = torch.as_tensor(value, dtype=target.dtype, device=target.device)
            target.copy_(value)
        return self

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Return the `batch x m x q` warped prior at `batch x q x d` points."""
        X = X.to(self.train_X)
        mean = self.predictor.trend_mean(X)
        return MultivariateNormal(mean.mT, self.covar_module(self.warped_inputs(X)))

    def warped_inputs(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` points to the `batch x m x q x d` that kernels read."""
        warp, X = self.predictor.input_warp, X.unsqueeze(-3)
        return X if warp is None else warp.apply(X)

    def medians(self, X: Tensor) -> Tensor:
        """Return the `batch x q x m` medians, far more quickly than `posterior`."""
        predictor = self.predictor
        means, warp = predictor.means(X), predictor.output_warp
        return means if warp is None else warp.invert(means)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> KrigingPosterior:
        """Return the posterior, which is Gaussian unless the outputs are warped.

        Args:
            X: `batch x q x d` points.
            output_indices: The outputs to keep; by default all m.
            observation_noise: Whether to add the noise, or variances that broadcast to
                `batch x q x m`.
            posterior_transform: A transform of the posterior, as in BoTorch.
        """
        if X.shape[-1] != self.train_X.shape[-1]:
            raise ValueError(
                f"X has {X.shape[-1]} columns, but the model was built on "
                f"{self.train_X.shape[-1]}. Pass `... x q x d` points."
            )
        predictor, noise = self.predictor, self.added_noise(observation_noise)
        kind = KrigingPosterior if predictor.output_warp is None else WarpedPosterior
        posterior = kind(predictor, X, noise, output_indices)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def added_noise(self, observation_noise: bool | Tensor) -> AddedNoise | None:
        """Return the variance that `observation_noise` adds, broadcast to `q x m`."""
        if isinstance(observation_noise, Tensor):
            return AddedNoise(observation_noise.to(self.train_X), is_warped=False)
        if not observation_noise:
            return None
        if self.known_noise is not None:
            return AddedNoise(self.known_noise.mean(-2, keepdim=True), is_warped=False)
        return AddedNoise(self.likelihood.noise.detach().mT, is_warped=True)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return `batch x n x m` means and variances of each run, given the others."""
        predictor = self.predictor
        (error, variance), warp = predictor.leave_one_out(), predictor.output_warp
        if warp is None:
            return self.train_Y - error, variance
        return warp.moments(warp.apply(self.train_Y) - error, variance)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Return a model that has also seen these runs, with the same hyperparameters.

        Args:
            X: `batch x q x d` inputs.
            Y: `batch x q x m` outputs.
            noise: Their known variances, which broadcast to Y. By default they are the
                mean of the earlier ones.
        """
        if X.numel():
            check_table("X", X)
            check_table("Y", Y, ("X", X))
            if self.transform == "log":
                check_positive(self.label, Y)
        known = None
        if noise is not None or self.known_noise is not None:
            earlier = self.noise_variances
            added = earlier.mean(-2, keepdim=True) if noise is None else noise
            known = more_rows(earlier, torch.zeros_like(Y) + added)
        X, Y = more_rows(self.train_X, X), more_rows(self.train_Y, Y)
        return self._with_data(X, Y, known)

    def with_rows(self, rows: Tensor) -> Self:
        """Return a model of only some runs, with a copy of these hyperparameters.

        Args:
            rows: An `n` mask, or indices.
        """
        known = None if self.known_noise is None else self.known_noise[..., rows, :]
        X, Y = self.train_X[..., rows, :], self.train_Y[..., rows, :]
        model = self._with_data(X, Y, known)
        model.trend_basis.identify(model.train_X)
        return model

    def subset_output(self, idcs: list[int]) -> Self:
        """Return a model of only some outputs, with a copy of their hyperparameters.

        Args:
            idcs: The indices of the outputs to keep.
        """
        known = None if self.known_noise is None else self.known_noise[..., idcs]
        model = self._with_data(self.train_X, self.train_Y[..., idcs], known)
        kernel, noise = model.covar_module, model.likelihood.noise_covar
        kernel.raw_lengthscale = Parameter(kernel.raw_lengthscale[..., idcs, :, :])
        kernel.outputscale = Parameter(kernel.outputscale[..., idcs])
        kernel.power = Parameter(kernel.power[..., idcs])
        kernel.family = kernel.family[..., idcs]
        kernel.batch_shape = kernel.family.shape
        noise.raw_noise = Parameter(noise.raw_noise[..., idcs, :])
        for name in ("trend_size", "Y_centre", "Y_spread"):
            setattr(model, name, getattr(self, name)[..., idcs])
        model.warps.keep_outputs(idcs)
        root = model._kept_output_root
        model._kept_output_root = None if root is None else root[idcs]
        model._num_outputs = len(idcs)
        return model
