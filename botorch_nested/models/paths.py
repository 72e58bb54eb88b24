"""Pathwise posterior samples, for `draw_matheron_paths` and Thompson sampling."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from botorch.models.deterministic import DeterministicModel
from botorch.models.model import Model
from botorch.sampling.pathwise import SamplePath, draw_matheron_paths
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.gp.kernels import KERNELS
from botorch_nested.numerics.linalg import common_shape, working_dtype

FREQUENCIES = 512
_MATERN_DEGREES = {"exp": 1, "matern3_2": 3, "matern5_2": 5}

StagePath = Callable[[Tensor], Tensor]


class NetworkPath(SamplePath):
    """Sampled functions, each a chain of one sampled function for every stage.

    As in BoTorch, `q x d` points give `sample_shape x q` values, or
    `sample_shape x o x q` for several outputs.

    Args:
        model: A fitted network.
        sample_shape: The shape of the batch of functions.
        **options: Passed to `draw_matheron_paths`, for stages that are BoTorch's own.
    """

    def __init__(
        self, model: NetworkModel, sample_shape: torch.Size, **options: Any
    ) -> None:
        super().__init__()
        self.model, self.sample_shape = model, torch.Size(sample_shape)
        self.paths = [_stage_path(m, self.sample_shape, options) for m in model.models]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Do nothing: a network is never an ensemble."""

    def forward(self, X: Tensor) -> Tensor:
        self.model.check_points(X)
        points = X.to(working_dtype(X.device))
        draws: dict[str, Tensor] = {}
        for stage, path in zip(self.model.stages, self.paths, strict=True):
            draws[stage.name] = path(stage.gather(points, draws))
        shape = common_shape(*(draw.shape[:-1] for draw in draws.values()))
        values = torch.cat([draw.expand(*shape, -1) for draw in draws.values()], -1)
        return (values @ self.model.readout(values)).mT.squeeze(-2).to(X)


class _KrigingPath:
    """A prior draw in random Fourier features, plus the kriging of what it misses."""

    def __init__(self, model: KrigingModel, sample_shape: torch.Size) -> None:
        self.model, kernel, X = model, model.covar_module, model.train_X
        shape = (*sample_shape, *model.batch_shape, model.num_outputs)
        lengthscale = kernel.lengthscale.detach()
        normals = X.new_empty(*shape, X.shape[-1], FREQUENCIES).normal_()
        power = kernel.power.detach()
        radii = _spectral_radii(kernel.family, power, normals[..., :1, :])
        self.frequencies = normals * radii / lengthscale.mT
        deviation = kernel.outputscale.detach().sqrt()[..., None, None]
        self.weights = X.new_empty(*shape, 2 * FREQUENCIES, 1).normal_() * deviation
        self.weights /= math.sqrt(FREQUENCIES)
        drawn = self._prior(X)
        noise = model.predictor.noise + model.predictor.nugget_variance
        self.missed = drawn + torch.randn_like(drawn) * noise.sqrt()

    def __call__(self, Z: Tensor) -> Tensor:
        predictor = self.model.predictor
        correction = predictor.weighted(Z, self.missed)
        draws = predictor.moments(Z)[0] + self._prior(Z) - correction
        warp = predictor.output_warp
        return draws if warp is None else warp.invert(draws)

    def _prior(self, Z: Tensor) -> Tensor:
        centre = self.model.trend_basis.centre.unsqueeze(-3)
        phases = (self.model.warped_inputs(Z) - centre) @ self.frequencies
        return (torch.cat([phases.cos(), phases.sin()], -1) @ self.weights)[..., 0].mT


def _spectral_radii(family: Tensor, power: Tensor, like: Tensor) -> Tensor:
    """Return the factors that turn normal frequencies into each kernel's spectrum."""
    radii = torch.ones_like(like)
    for index in family.unique().tolist():
        name, chosen = KERNELS[index], (family == index)[..., None, None]
        if name in _MATERN_DEGREES:  # Student's t.
            normals = like.new_empty(_MATERN_DEGREES[name], *like.shape).normal_()
            radii = normals.square().mean(0).rsqrt().where(chosen, radii)
        elif name == "powexp":  # A positive stable variable, as in Kanter (1975).
            a = (power / 2).clamp_max(1 - 1e-9)[..., None, None]
            u = math.pi * torch.rand_like(like)
            e = torch.empty_like(like).exponential_()
            stable = (a * u).sin() / u.sin() ** (1 / a)
            stable = stable * (((1 - a) * u).sin() / e) ** (1 / a - 1)
            radii = (2 * stable).sqrt().where(chosen, radii)
    return radii


def _stage_path(
    model: Model, sample_shape: torch.Size, options: dict[str, Any]
) -> StagePath:
    """Return a map from `... x q x k` inputs to `sample_shape x ... x q x m` draws."""
    if isinstance(model, KrigingModel):
        return _KrigingPath(model, sample_shape)
    if isinstance(model, DeterministicModel):
        return lambda Z: model.posterior(Z).mean
    if hasattr(model, "models"):
        members = [_stage_path(part, sample_shape, options) for part in model.models]
        return lambda Z: torch.cat([member(Z) for member in members], -1)
    path = draw_matheron_paths(model, sample_shape, **options)
    if model.num_outputs == 1:
        return lambda Z: path(Z).unsqueeze(-1)
    return lambda Z: path(Z.unsqueeze(-3)).mT


@DrawMatheronPaths.register(NetworkModel)
def _draw_network_paths(
    model: NetworkModel, sample_shape: torch.Size, **options: Any
) -> NetworkPath:
    return NetworkPath(model, sample_shape, **options)


@DrawMatheronPaths.register(KrigingModel)
def _draw_kriging_paths(
    model: KrigingModel, sample_shape: torch.Size, **_: Any
) -> NetworkPath:
    stage = Stage("only", range(model.train_X.shape[-1]))
    network = NetworkModel.from_stage_models([stage], {"only": model})
    return NetworkPath(network, sample_shape)
