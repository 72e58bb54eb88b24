"""Maximum likelihood: screen a grid of starts, refine the best, keep the likeliest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, product
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_nested.numerics.gp.kernels import KERNELS
from botorch_nested.numerics.gp.likelihood import NO_NOISE, Likelihood, Observations
from botorch_nested.numerics.gp.screening import screen_output_warps
from botorch_nested.numerics.linalg import add_diagonal
from botorch_nested.numerics.warps import Warp

# Lengthscales are in units of an input's range, and the starts grow with sqrt(d).
START_LENGTHSCALES = (0.04, 0.12, 0.3, 0.7, 2.0)
START_NOISE_RATIOS = (1e-6, 1e-3, 1e-1)
START_POWER = 1.8
TYPICAL_LENGTHSCALE = 0.4
LENGTHSCALE_LIMITS = (2e-3, 1e2)
POWER_LIMITS = (0.2, 2.0)
SKEW_LIMITS = (-12.0, 12.0)
# On learned scales errors have lighter tails, and need this share of the inflation.
WARPED_INFLATION = 0.6
# Where overfit is measured, the Gaussian kernel needs this many times the inflation.
GAUSSIAN_INFLATION = 4
# Keeps a parameter that is fixed, or has no prior, from making a curvature singular.
_RIDGE = 1e-3
# More rows than this barely move the hyperparameters. Predictions use every row.
MAX_FIT_ROWS = 400
MAX_ITERATIONS = 30
MULTISTART_ITERATIONS = 3
MAX_STEP = 1.5
# Fits of more parameters than this stop sooner: each step costs more, and the posterior
# spreads over ever more of the likelihood.
FEW_PARAMETERS = 30


class Prior(NamedTuple):
    """A weak prior, since plain maximum likelihood is overconfident on few runs.

    Attributes:
        lengthscale: The typical one, over the root of the number of inputs.
        precision: That of the log lengthscales.
        gaussian_penalty: The log likelihood that the Gaussian kernel must gain, since
            its intervals are the narrowest.
        inflation: How strongly the variance grows with the hyperparameters per run.
        tolerance: A gain in log likelihood that is not worth another step.
        skew_precision: That of the skews of learned logarithms. It is never 0, since a
            pivot at a run has an infinite likelihood.
        measures_overfit: Whether the inflation of a noise-free fit with warps follows
            its effective number of parameters, and not its number of lengthscales.
    """

    lengthscale: float = TYPICAL_LENGTHSCALE
    precision: float = 1 / 1.5**2
    gaussian_penalty: float = 4.0
    inflation: float = 5.0
    tolerance: float = 0.25
    skew_precision: float = 1 / 2.0**2
    measures_overfit: bool = False


NO_PRIOR = Prior(precision=0.0, gaussian_penalty=0.0, inflation=0.0, tolerance=1e-3)


def as_prior(choice: bool | Prior) -> Prior:
    """Return the weak prior for True, and plain maximum likelihood for False."""
    if isinstance(choice, Prior):
        return choice
    return Prior(measures_overfit=True) if choice else NO_PRIOR


class Estimate(NamedTuple):
    """Hyperparameters of `B x m` processes.

    The lengthscales are `B x m x d`, and the skews of the inputs `B x m x k`.
    """

    family: Tensor
    lengthscale: Tensor
    power: Tensor
    variance: Tensor
    noise: Tensor
    trend_size: Tensor
    input_skew: Tensor
    output_skew: Tensor
    is_square: Tensor
    inflation: Tensor

    def of_outputs(self, outputs: Tensor | int) -> Estimate:
        """Return those of some outputs, or of one without its dimension."""
        return Estimate(*(field[:, outputs] for field in self))


class _Iterate(NamedTuple):
    """Where each of `P` fits stands. The loss includes the prior."""

    parameters: Tensor
    gradient: Tensor
    curvature: Tensor
    loss: Tensor
    variance: Tensor
    trend_size: Tensor


def estimate(
    data: Observations,
    kernels: Sequence[str],
    learn_noise: bool,
    prior: Prior,
    squares: bool = True,
) -> Estimate:
    """Fit each of the m outputs of `B` data sets on its own, all in one batch.

    Args:
        data: `B` data sets. Known noise is `B x n x m` here.
        kernels: The kernels that each output chooses among.
        learn_noise: Whether to estimate a noise variance.
        prior: The prior.
        squares: Whether a noise-free output's warp may be a square.
    """
    B, n, m = data.values.shape
    families = [KERNELS.index(name) for name in kernels]
    space = _ParameterSpace(data, kernels, learn_noise, prior)
    d, free = data.lengthscales, data.warped_outputs
    skew = data.values.new_zeros(B, 1, m)
    is_square, screened = skew > 0, data
    if free is not None:
        squares = squares and not learn_noise and data.known_noise is None
        skew, is_square = screen_output_warps(data, prior.skew_precision, squares)
        screened = data.with_outputs_warped(Warp.over(data.values, skew, is_square))
        # A square stays as it is, and a logarithm is refined with the kernel.
        data = replace(data, values=screened.values.where(is_square, data.values))
        free = (free & ~is_square[:, 0]).view(-1, 1)
    starts = _best_starts(screened, families, space)  # B x m x starts x parameters
    per_output = starts.shape[2]
    if free is not None:
        starts[..., -3] = skew.masked_fill(is_square, 0).mT
        free = free.repeat_interleave(per_output, 0)

    def each_start(columns: Tensor) -> Tensor:
        return columns.mT.reshape(-1, n).repeat_interleave(per_output, 0)

    owner = torch.arange(B, device=starts.device).repeat_interleave(m * per_output)
    noise = None if data.known_noise is None else each_start(data.known_noise)
    fits = replace(
        data[owner],
        values=each_start(data.values)[..., None],
        known_noise=noise,
        warped_outputs=free,
    )
    listed = [f for f in families for _ in range(per_output // len(kernels))] * (B * m)
    family = torch.tensor(listed, device=starts.device)
    fit = _refine(fits, listed, starts.flatten(0, 2), space, per_output)

    firsts = per_output * torch.arange(B * m, device=starts.device)
    chosen = (firsts + fit.loss.view(B * m, per_output).argmin(-1)).view(B, m)
    best, variance = fit.parameters[chosen], fit.variance[chosen, 0]
    if free is not None:
        skew = skew.where(is_square, best[:, None, :, -3])
    inflation = _inflation(data, space, fit, family)[chosen]
    return Estimate(
        family=family[chosen],
        lengthscale=best[..., :d].exp(),
        power=best[..., -1],
        variance=variance * inflation,
        noise=variance * best[..., -2].exp() * learn_noise,
        trend_size=fit.trend_size[chosen, 0],
        input_skew=best[..., d:-3],
        output_skew=skew[:, 0],
        is_square=is_square[:, 0],
        inflation=inflation,
    )


def _inflation(
    data: Observations, space: _ParameterSpace, fit: _Iterate, family: Tensor
) -> Tensor:
    """Return the `P` factors by which the prior widens the fitted variances.

    A likelihood overrates a fit by more, the more parameters it has tuned. With warps
    that number varies widely, so it is measured: the effective number of parameters is
    the trace of the likelihood's curvature over the posterior's (MacKay, 1992).
    """
    n, strength = data.values.shape[1], space.prior.inflation
    if space.is_noisy or not (data.skews and space.prior.measures_overfit):
        strength *= WARPED_INFLATION if data.skews else 1
        inflation = 1 + strength * (data.lengthscales + 1) / n
        return torch.full_like(fit.loss[:, 0], inflation)
    system = add_diagonal(fit.curvature, torch.full_like(space.precision, _RIDGE))
    variances = torch.linalg.inv_ex(system).inverse.diagonal(dim1=-2, dim2=-1)
    effective = (1 - variances * (space.precision + _RIDGE)).nan_to_num(0).clamp(0, 1)
    # The terms of a trend that was chosen count too, as do the mean and the variance.
    count = effective.sum(-1) + (fit.trend_size[:, 0] - data.trend_sizes[0]) + 2
    factor = 1 + (GAUSSIAN_INFLATION - 1) * (family == KERNELS.index("gauss"))
    return 1 + strength * (count / n).square() * factor


class _ParameterSpace:
    """The limits, prior and starting grid of `Likelihood`'s parameters."""

    def __init__(
        self,
        data: Observations,
        kernels: Sequence[str],
        learn_noise: bool,
        prior: Prior,
    ) -> None:
        d, new = data.lengthscales, data.points.new_tensor
        noise_limits = (-25.0, 5.0) if learn_noise else (NO_NOISE, NO_NOISE)
        if data.known_noise is not None:
            noise_limits = (-20.0, 20.0)
        powers = POWER_LIMITS if "powexp" in kernels else (START_POWER, START_POWER)
        lengths = tuple(map(math.log, LENGTHSCALE_LIMITS))
        skews = data.skews
        limits = [lengths] * d + [SKEW_LIMITS] * skews + [noise_limits, powers]
        self.low, self.high = new(limits).T
        self.prior = prior
        size = max(len(limits) / FEW_PARAMETERS, 1) if prior.precision else 1
        self.tolerance = prior.tolerance * size**2
        # There the Newton step also promises more than it gains.
        self.least_gain = self.tolerance - prior.tolerance
        self.multistart_steps = round(MULTISTART_ITERATIONS / size)
        typical = math.log(prior.lengthscale * math.sqrt(d))
        self.centre = new([typical] * d + [0] * (skews + 2))
        precisions = [prior.precision] * d + [prior.skew_precision] * skews
        self.precision = new(precisions + [0, 0])
        self.is_noisy = noisy = learn_noise or data.known_noise is not None
        ratios = list(map(math.log, START_NOISE_RATIOS)) if noisy else [NO_NOISE]
        stretch = math.sqrt(d) * prior.lengthscale / TYPICAL_LENGTHSCALE
        self.grid = new(
            [
                [math.log(length * stretch)] * d + [0] * skews + [ratio, START_POWER]
                for length, ratio in product(START_LENGTHSCALES, ratios)
            ]
        )
        if (level := data.level_input) is not None:
            # From a short lengthscale, no gradient would show that the levels agree.
            group = level if data.ties is None else data.ties[level].argmax()
            self.grid[:, group] = self.grid[:, group].clamp_min(typical)

    def penalty(self, parameters: Tensor) -> Tensor:
        return 0.5 * (parameters - self.centre).square() @ self.precision[:, None]


def _best_starts(
    data: Observations, families: list[int], space: _ParameterSpace
) -> Tensor:
    """Score the grid, where all outputs share a factorisation, and keep the best."""
    B, _, m = data.values.shape
    size, count = len(space.grid), len(families)
    owner = torch.arange(B, device=data.basis.device).repeat_interleave(size)
    shared = replace(data.without_warps(), known_noise=None)[owner]
    grid = space.grid.repeat(B, 1)
    plain = torch.cat([grid[:, : data.lengthscales], grid[:, -2:]], -1)
    starts = []
    for family in families:
        score = Likelihood(shared, [family] * len(grid), plain).score()
        loss = (score.loss + space.penalty(grid)).view(B, size, m).mT
        best = loss.topk(1 if count > 1 else 2, largest=False).indices
        starts.append(space.grid[best])
        if data.known_noise is not None:
            variance = score.variance.view(B, size, m).mT.gather(-1, best)
            starts[-1][..., -2] = -variance.clamp_min(1e-4).log()
    return torch.cat(starts, 2).clamp(space.low, space.high)


def _refine(
    data: Observations,
    listed: list[int],
    start: Tensor,
    space: _ParameterSpace,
    per_output: int,
) -> _Iterate:
    """Take damped Newton steps. Each fit stops by itself, whatever shares its batch.

    Args:
        data: `P` fits of one output each.
        listed: The index into `KERNELS` of each.
        start: Their `P x parameters` starting values.
        space: The limits and the prior.
        per_output: How many consecutive fits compete for one output.
    """
    is_gaussian = start.new_tensor([[KERNELS[index] == "gauss"] for index in listed])
    penalty = space.prior.gaussian_penalty * is_gaussian

    def evaluate(rows: Tensor, families: list[int], at: Tensor) -> _Iterate:
        score, gradient, curvature = Likelihood(data[rows], families, at).derivatives()
        gradient = gradient + space.precision * (at - space.centre)
        loss = score.loss + space.penalty(at) + penalty[rows]
        return _Iterate(
            at,
            gradient.nan_to_num(0, 0, 0),
            (curvature + space.precision.diag()).nan_to_num(0, 0, 0),
            loss.nan_to_num(math.inf, math.inf),
            score.variance,
            score.trend_size,
        )

    state = evaluate(torch.arange(len(start), device=start.device), listed, start)
    parameters, gradient = state.parameters, state.gradient
    curvature, loss = state.curvature, state.loss
    damping, gain = torch.full_like(loss, 0.1), torch.full_like(loss, math.inf)
    for iteration in range(MAX_ITERATIONS):
        edge = torch.where(gradient > 0, space.low, space.high)
        free = (parameters != edge).to(gradient)
        system = curvature * free[:, None] * free[..., None]
        system = system + torch.diag_embed(damping.expand_as(free))
        step = -torch.linalg.solve_ex(system, gradient * free).result
        decrease = -0.5 * (step * gradient).sum(-1, keepdim=True)
        # With the prior, only the start that looks best after a few steps goes on.
        late = space.prior.precision > 0 and iteration >= space.multistart_steps
        predicted = loss - decrease if late else loss
        lowest = predicted.view(-1, per_output).amin(-1, keepdim=True)
        lowest = lowest.repeat_interleave(per_output, 0)
        is_competitive = predicted - lowest <= (0 if late else 2 + 3 * decrease)
        is_promising = (decrease > space.tolerance) & (gain > space.least_gain)
        # The one read from the device in a round.
        is_active = (is_promising & is_competitive)[:, 0].tolist()
        if not any(is_active):
            break
        active = list(compress(range(len(start)), is_active))
        rows = torch.tensor(active, device=start.device)
        step = step * (MAX_STEP / step.abs().amax(-1, keepdim=True)).clamp_max(1)
        moved = (parameters + step).clamp(space.low, space.high)
        trial = evaluate(rows, list(compress(listed, is_active)), moved[rows])
        better = trial.loss < loss[rows]
        gain[rows] = (loss[rows] - trial.loss).where(better, math.inf)
        # After a rejected step, add about the curvature along it, which halves it.
        along = 2 * decrease / step.square().sum(-1, keepdim=True)
        raised = 3 * damping + along
        damping[rows] = torch.where(better, damping[rows] / 3, raised[rows])
        damping.clamp_(min=1e-3)
        for current, new in zip(state, trial, strict=True):
            improved = better.view(-1, *[1] * (new.dim() - 1))
            current[rows] = new.where(improved, current[rows])
    return state
