"""What stock BoTorch offers: LogEI on one GP, and EI for function networks."""

from collections.abc import Mapping, Sequence

import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelList, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.utils.safe_math import log_fatplus, logmeanexp
from botorch.utils.sampling import draw_sobol_normal_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.test_functions import NetworkTestFunction

STOCK_SEARCH = {"q": 1, "num_restarts": 10, "raw_samples": 512}
BASELINES = ("ei-gp", "ei-gp-exact", "ei-fn")
GPYTORCH_NOISE_FLOOR = 1e-6


def stock_gp(X: Tensor, Y: Tensor, interpolate: bool) -> SingleTaskGP:
    """Fit a default GP; to interpolate, pin its noise as low as GPyTorch allows."""
    noise = torch.ones_like(Y) * Y.var(0) * GPYTORCH_NOISE_FLOOR
    model = SingleTaskGP(
        X, Y, noise if interpolate else None, input_transform=Normalize(X.shape[-1])
    )
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


class FunctionNetworkLogEI(AcquisitionFunction):
    """EI-FN of Astudillo and Frazier (2021), in log form and on 128 samples."""

    _log = True

    def __init__(
        self, stages: Sequence[Stage], X: Tensor, outputs: Mapping[str, Tensor]
    ) -> None:
        gps = [stock_gp(s.gather(X, outputs), outputs[s.name], True) for s in stages]
        super().__init__(ModelList(*gps))
        self.stages, self.best = stages, outputs[stages[-1].name].min()
        widths = [gp.num_outputs for gp in gps]
        normals = draw_sobol_normal_samples(sum(widths), 128, X.device, X.dtype)
        self.normals = normals.view(128, 1, 1, -1).split(widths, -1)

    def forward(self, X: Tensor) -> Tensor:
        """Map `b x 1 x d` points to `b` values."""
        draws: dict[str, Tensor] = {}
        for stage, gp, normal in zip(
            self.stages, self.model.models, self.normals, strict=True
        ):
            belief = gp.posterior(stage.gather(X, draws))
            draws[stage.name] = belief.mean + normal * belief.variance.sqrt()
        improvement = self.best - draws[self.stages[-1].name]
        return logmeanexp(log_fatplus(improvement, tau=1e-6), dim=0).flatten()


def baseline_step(name: str, function: NetworkTestFunction, X: Tensor) -> Tensor:
    """Fit to the runs at `n x d` X and return the `1 x d` next point."""
    outputs = function.evaluate_stages(X)
    Y = outputs[function.stages[-1].name]
    if name == "ei-fn":
        acquisition = FunctionNetworkLogEI(function.stages, X, outputs)
    else:
        model = stock_gp(X, Y, interpolate=name == "ei-gp-exact")
        acquisition = LogExpectedImprovement(model, Y.min(), maximize=False)
    return optimize_acqf(acquisition, function.bounds.to(X), **STOCK_SEARCH)[0]
