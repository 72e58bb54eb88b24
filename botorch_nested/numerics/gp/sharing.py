"""Hyperparameters for many outputs: fit some, and let each of the rest follow one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from botorch_nested.numerics.columns import representatives, unit_columns
from botorch_nested.numerics.gp.estimation import Estimate, Prior, estimate
from botorch_nested.numerics.gp.likelihood import NO_NOISE, Likelihood, Observations
from botorch_nested.numerics.gp.screening import screen_output_warps
from botorch_nested.numerics.warps import Warp

FIRST_KERNELS, MOST_KERNELS, GROWTH = 6, 256, 4
# More outputs are fitted while their own kernels gain this log likelihood for each run.
WORTHWHILE_GAIN = 1.0
# More outputs than this, of whose variance the first few leave less than this share
# unexplained, are a smooth field. That would take many kernels, for little.
FIELD, UNEXPLAINED = 96, 0.05
# These bound the factorisations' memory, and the work of one round of fits.
_MOST_ELEMENTS, _ROUND_ELEMENTS = 2**25, 2**22
# That of all rounds, if some outputs must share anyway. One fit takes n * n * d.
_MOST_WORK = 2**28
# A fit holds dozens of n x n and n x d tables, so a large round goes in batches.
_BATCH_ELEMENTS = 2**20
# Undoing the warps of more outputs than `MOST_KERNELS` can triple a step's cost, so
# they get none unless the first few have about this skew.
WORTHWHILE_SKEW = 2.0
_SKEW_OFFSETS = (0.0, -0.4, 0.4, -1.0, 1.0, -2.0, 2.0)


def estimate_shared(
    data: Observations,
    kernels: Sequence[str],
    learn_noise: bool,
    prior: Prior,
    runs: int,
) -> Estimate:
    """Like `estimate`, but with only as many different kernels as the outputs need.

    Each output takes the kernel and trend of the fitted output under which it is
    likeliest, and keeps a variance and a warp of its own.

    Args:
        data: `B` data sets of m outputs.
        kernels: The kernels that each output chooses among.
        learn_noise: Whether to estimate a noise variance.
        prior: The prior.
        runs: How many the model will factorise, of which `data` may hold only some.
    """
    B, n, d = data.points.shape
    most = min(MOST_KERNELS, _MOST_ELEMENTS // runs**2)
    if data.values.shape[-1] > most:
        most = min(most, _MOST_WORK // (n * n * d))
    selected = data.trend_sizes[:0]
    shared: list[_SharedKernel] = []
    batches: list[Estimate] = []
    new = representatives(data.values.flatten(0, 1), FIRST_KERNELS)[0]
    if data.warped_outputs is not None and data.values.shape[-1] > MOST_KERNELS:
        first = data.of_outputs(new)
        skews, _ = screen_output_warps(first, prior.skew_precision, squares=False)
        is_skewed = skews.abs().mean(-1) >= WORTHWHILE_SKEW
        data = replace(data, warped_outputs=data.warped_outputs & is_skewed)
    warps_any = data.warped_outputs is not None and bool(data.warped_outputs.any())
    batch_size = max(_BATCH_ELEMENTS // (B * n * (n + d)), FIRST_KERNELS)
    while len(new):
        batches += [
            estimate(data.of_outputs(few), kernels, learn_noise, prior, squares=False)
            for few in new.split(batch_size)
        ]
        fitted = Estimate(*(torch.cat(part, 1) for part in zip(*batches, strict=True)))
        selected = torch.cat([selected, new])
        if len(selected) == data.values.shape[-1] == len(selected.unique()):
            return fitted.of_outputs(selected.argsort())
        shared += [
            _SharedKernel(data, fitted.of_outputs(k), selected[k])
            for k in range(len(shared), len(selected))
        ]
        losses = torch.stack([kernel.losses for kernel in shared])
        new = _next_selection(data, selected, losses, len(new), most)

    choice = losses.argmin(0)
    followed = fitted.of_outputs(choice)
    variance = torch.stack([kernel.variances for kernel in shared], 1)
    variance = variance.gather(1, choice.expand(len(variance), 1, -1))[:, 0]
    skew = followed.output_skew
    for k in choice.unique().tolist() if warps_any else ():
        for members in (choice == k).nonzero()[:, 0].split(MOST_KERNELS):
            best = shared[k].best_warps(members, prior)
            skew[:, members], variance[:, members] = best
    ratio = torch.stack([kernel.ratio for kernel in shared], -1)[:, choice]
    noise, variance = variance * ratio * learn_noise, variance * followed.inflation
    if data.known_noise is not None:
        variance = _with_round_ratio(variance, data.known_noise.mean(-2))
    return followed._replace(variance=variance, noise=noise, output_skew=skew)


class _SharedKernel:
    """The kernel, trend and input warps of one fitted output, tried on all m.

    Attributes:
        ratio: The `B` noise variances, over the process variance.
        losses: The `m` negative log likelihoods, with the fitted output's warp.
        variances: The `B x m` process variances that give them.
    """

    def __init__(self, data: Observations, fitted: Estimate, output: Tensor) -> None:
        known = data.known_noise
        noise = fitted.noise if known is None else known[..., output].mean(-1)
        self.ratio, self.fitted = noise / fitted.variance * fitted.inflation, fitted
        rest = torch.stack([self.ratio.log().clamp_min(NO_NOISE), fitted.power], -1)
        self.parameters = torch.cat([fitted.lengthscale.log(), rest], -1)
        if data.warped_inputs is not None:
            of_inputs = data.input_skews(fitted.input_skew[:, None])
            data = data.with_inputs_warped(Warp.over(data.points, of_inputs))
        columns = torch.arange(data.basis.shape[-1], device=output.device)
        self.data = replace(
            data,
            active=data.active & (columns < fitted.trend_size[:, None]),
            trend_sizes=data.trend_sizes[-1:],
            known_noise=None,
        )
        skew, is_free = fitted.output_skew[:, None, None], data.warped_outputs
        skews = None if is_free is None or not skew.any() else skew * is_free[:, None]
        loss, self.variances = self._score(data.values, skews)
        self.losses = loss.sum(0).nan_to_num(torch.inf)

    def best_warps(self, outputs: Tensor, prior: Prior) -> tuple[Tensor, Tensor]:
        """Return the `B x k` likeliest skews of k outputs, and the variances."""
        data = self.data.of_outputs(outputs)
        assert data.warped_outputs is not None
        near = self.fitted.output_skew[:, None] + self.ratio.new_tensor(_SKEW_OFFSETS)
        tried = torch.cat([0 * near[:, :1], near], -1)
        skews = tried[..., None] * data.warped_outputs[:, None]  # B x tried x k
        values = data.values.repeat(1, 1, tried.shape[-1])
        scores = self._score(values, skews.flatten(1)[:, None])
        loss, variance = (part.view_as(skews) for part in scores)
        loss += 0.5 * prior.skew_precision * skews.square()
        best = loss.nan_to_num(torch.inf).argmin(1, True)
        return skews.gather(1, best)[:, 0], variance.gather(1, best)[:, 0]

    def _score(self, values: Tensor, skews: Tensor | None) -> tuple[Tensor, Tensor]:
        log_jacobian: Tensor | float = 0.0
        if skews is not None:
            warp = Warp.over(values, skews)
            values, log_jacobian = warp.apply(values), warp.log_jacobian(values)
        data = replace(self.data.without_warps(), values=values)
        score = Likelihood(data, self.fitted.family, self.parameters).score()
        return score.loss - log_jacobian, score.variance


def _next_selection(
    data: Observations, selected: Tensor, losses: Tensor, newest: int, most: int
) -> Tensor:
    """Return more outputs to fit, if the newest gained enough from their own kernels.

    `losses` holds those of the m outputs under the kernel of each selected one.
    """
    table = data.values.flatten(0, 1)
    among_selected = losses[:, selected]
    own = among_selected.diagonal()
    others = (among_selected + torch.full_like(own, torch.inf).diag()).amin(0)
    gain = (others - own)[-newest:].quantile(0.5) / len(table)
    may_be_field = len(selected) == FIRST_KERNELS and table.shape[-1] > FIELD
    is_field = may_be_field and _unexplained(table, selected) < UNEXPLAINED
    if is_field or len(selected) >= most or not gain > WORTHWHILE_GAIN:
        return selected[:0]
    rest = torch.ones_like(losses[0]).index_fill(0, selected, 0).nonzero()[:, 0]
    affordable = max(_ROUND_ELEMENTS // (len(table) * data.values.shape[-2]), 1)
    count = min(GROWTH * len(selected), most - len(selected), affordable)
    if count < len(rest):
        return rest[representatives(table[:, rest], count)[0].unique()]
    return rest


def _unexplained(table: Tensor, selected: Tensor) -> Tensor:
    """Return the mean share of the columns' variance that the selected ones leave."""
    columns = unit_columns(table)
    Q = torch.linalg.qr(columns[:, selected]).Q
    return (columns - Q @ (Q.T @ columns)).square().sum(0).mean()


def _with_round_ratio(variance: Tensor, noise: Tensor) -> Tensor:
    """Round each variance to a power of 10 times its noise, so that outputs share."""
    rounded = noise * 10 ** (variance / noise).log10().round()
    return rounded.where(noise > 0, variance)
