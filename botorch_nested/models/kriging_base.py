"""What a kriging model stores, and the factorisation that it caches."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.models import GP
from torch import Tensor
from torch.nn import Module

from botorch_nested.graph import Noise
from botorch_nested.models.transform import Warps
from botorch_nested.numerics.linalg import common_shape, working_dtype
from botorch_nested.posteriors.predictor import KrigingPredictor, KrigingState
from botorch_nested.posteriors.shared import (
    WIDE,
    SharedPredictor,
    correlation_root,
    make_predictor,
)


class KrigingBase(GPyTorchModel, GP):
    """The data and hyperparameters of a `KrigingModel`, which fits and predicts."""

    _supports_cache_root = False
    _cache: tuple[Tensor, KrigingPredictor | SharedPredictor] | None
    transform = "none"
    # False keeps "auto" to the inputs.
    learns_output_warps = True
    # The `batch x 1 x d` centres of the priors on the inputs' skews.
    base_skew: Tensor | None = None
    # How many of the inputs, the first ones, are the outputs of other stages.
    inherited = 0
    # The variable behind each of the others. Those of one share a lengthscale.
    sources: tuple[int, ...] = ()
    _kept_output_root: Tensor | None = None
    _root: tuple[object, Tensor] | None = None

    @property
    def batch_shape(self) -> torch.Size:
        return self.train_X.shape[:-2]

    @property
    def predictor(self) -> KrigingPredictor | SharedPredictor:
        """The factorised model, which predicts the warped outputs."""
        kernel = self.covar_module
        parts: list[Tensor] = [kernel.raw_lengthscale, kernel.outputscale, kernel.power]
        parts += [kernel.family, self.likelihood.noise_covar.raw_noise, self.trend_size]
        with torch.no_grad():
            state = torch.cat([p.reshape(-1) for p in (*parts, *self.warps.buffers())])
        if self._cache is None or not torch.equal(self._cache[0], state):
            # The cache outlives the caller's grad mode, and may depend on fantasies.
            with torch.inference_mode(False), torch.enable_grad():
                self._cache = (state, make_predictor(self._state()))
        return self._cache[1]

    @property
    def output_root(self) -> Tensor | None:
        """The `m x r` root of the correlation between the outputs, if they are many."""
        if self.num_outputs <= WIDE:
            return None
        predictor = self.predictor
        if not (isinstance(predictor, SharedPredictor) or predictor.input_warp):
            return None  # Stored models of this kind have always drawn independently.
        with torch.inference_mode(False):
            if self._kept_output_root is not None:
                return self._kept_output_root.to(self.train_X)
            if self._root is None or self._root[0] is not predictor:
                self._root = predictor, correlation_root(predictor)
            return self._root[1]

    def load_state_dict(
        self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any
    ) -> Any:
        # GPyTorchModel's version is about transforms, which this model has none of.
        return Module.load_state_dict(self, state_dict, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None, "_root": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "warps" not in self._modules:  # An earlier release had none.
            self.warps = Warps(self.covar_module.raw_lengthscale.detach())

    def _state(self) -> KrigingState:
        kernel, trend = self.covar_module, self.trend_basis
        size = int(self.trend_size.max())
        columns = torch.arange(size, device=self.train_X.device)
        in_trend = columns < self.trend_size[..., None]
        input_warp, output_warp = self.warps.build()
        Y, noise = self.train_Y, self.known_noise
        if output_warp is not None:
            Y, noise = output_warp.apply_with_noise(Y, noise)
        if noise is None:
            noise = self.likelihood.noise.detach().mT.expand_as(Y)
        return KrigingState(
            X=self.train_X,
            trend=trend,
            centre=trend.centre.unsqueeze(-3),
            values=Y.mT,
            noise=noise.mT,
            offset=self.Y_centre.mT,
            spread=self.Y_spread.mT,
            active=trend.active[..., None, :size] & in_trend,
            lengthscale=kernel.lengthscale.detach(),
            variance=kernel.outputscale.detach(),
            family=kernel.family,
            power=kernel.power.detach(),
            width=trend.width.unsqueeze(-3) if trend.function is None else None,
            input_warp=input_warp,
            output_warp=output_warp,
        )

    def _with_data(self, X: Tensor, Y: Tensor, known_noise: Tensor | None) -> Self:
        shared = (self.train_X, self.train_Y, self.known_noise)
        model = copy.deepcopy(self, {id(tensor): tensor for tensor in shared})
        model._set_data(X, Y, known_noise)
        # Like a hyperparameter: fantasies must all be drawn from the same normals.
        model._kept_output_root = self.output_root
        return model

    def _set_data(self, X: Tensor, Y: Tensor, known_noise: Tensor | None) -> None:
        batch = common_shape(X.shape[:-2], Y.shape[:-2])
        tables = {"train_X": X, "train_Y": Y, "known_noise": known_noise}
        for name, table in tables.items():
            expanded = None if table is None else table.expand(*batch, -1, -1)
            self.register_buffer(name, expanded, persistent=False)
        self._cache = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to(...)` to another device, but never to a lower precision."""
        if (moved := in_working_precision(fn, self.train_X)) is None:
            return self
        self._cache = None
        return super()._apply(moved, recurse)


def in_working_precision(
    fn: Callable[[Tensor], Tensor], data: Tensor
) -> Callable[[Tensor], Tensor] | None:
    """Return the part of a `.to(...)` that moves data to another device, if any."""
    device = fn(data.new_zeros(0, dtype=torch.float32)).device
    if device == data.device:
        return None
    dtype = working_dtype(device)
    return lambda t: t.to(device, dtype if t.is_floating_point() else t.dtype)


def checked_noise(noise: Noise, Y: Tensor) -> Tensor | None:
    """Return known variances in the shape of Y, or None if all are 0."""
    if noise is None:
        return None
    try:
        known = torch.as_tensor(noise, dtype=Y.dtype, device=Y.device).expand_as(Y)
    except (TypeError, ValueError, RuntimeError):
        known = Y.new_tensor(math.nan)
    if not (known.isfinite() & (known >= 0)).all():
        raise ValueError(
            "noise must be None, 'learn', or variances of at least 0 that broadcast to "
            f"the outputs' shape {tuple(Y.shape)}; got {noise!r}."
        )
    return known if known.any() else None


def more_rows(old: Tensor, new: Tensor) -> Tensor:
    """Join `... x n x k` and `... x q x k` tables, whose batch shapes broadcast."""
    batch = common_shape(old.shape[:-2], new.shape[:-2])
    return torch.cat([t.to(old).expand(*batch, -1, -1) for t in (old, new)], -2)
