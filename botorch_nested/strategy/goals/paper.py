"""The paper's acquisitions, as the loop sets them up for one step."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from botorch_nested.acquisition.analytic import LogNestedAnalyticEI
from botorch_nested.acquisition.quantile import (
    LogNestedQuantileImprovement,
    NestedConfidenceBound,
    srinivas_beta,
)
from botorch_nested.models.diagnostics import gaussianity_test
from botorch_nested.models.network import NetworkModel
from botorch_nested.strategy.step import stack
from botorch_nested.strategy.surrogate import Surrogate

# The noise variance that EQI assumes, as a share of the objective's variance.
EQI_NOISE_SHARE = 1e-4


def published_acquisition(
    surrogate: Surrogate, believer: NetworkModel, best_loss: Tensor
) -> Callable[[Tensor], Tensor]:
    """Return the study's acquisition on the model that knows the pending points."""
    steps, data = surrogate.steps, surrogate.steps[0].data
    settings, model = data.settings, believer.subset_output([0])
    name, maximize = settings.acquisition, settings.sign < 0
    spread = surrogate.observed_losses().std(-1)
    if name == "lcb":
        count = max(len(data.runs) - settings.n_init, 0) + 1
        beta = srinivas_beta(count, settings.space.dim)
        bound = NestedConfidenceBound(model, beta, maximize)
        # The search's tolerance is absolute, as suits logarithms.
        return lambda X: 1e6 * (bound(X) + best_loss) / spread
    if name == "eqi":
        U = stack(steps, lambda step: step.data.U[step.data.done])
        noise = EQI_NOISE_SHARE * spread.square()
        return LogNestedQuantileImprovement(model, U, noise, maximize=maximize)
    if name == "paper":
        testable = len(steps[0].shared) > 2
        is_gaussian = testable and gaussianity_test(surrogate.model).is_gaussian
        name = "gaussian" if is_gaussian else "product"
    return LogNestedAnalyticEI(model, settings.sign * best_loss, maximize, name)
