"""The goal of a design whose variables scatter: a low risk, and reliable constraints.

All Monte Carlo is done on the model. Each step finds a promising design there, and
focuses on the scenarios that decide its risk and its reliability.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from botorch_nested.numerics.solvers.descent import best_first
from botorch_nested.strategy.emulation import Emulation, Outputs
from botorch_nested.strategy.goals.learning import Focus, Learning
from botorch_nested.strategy.maximize.driver import maximize
from botorch_nested.strategy.maximize.nonsmooth import NonsmoothSolver
from botorch_nested.strategy.scenarios import Estimator, Level, Scatter, risk_of
from botorch_nested.study.constraints.combined import COMBINED
from botorch_nested.study.constraints.domain import Domain
from botorch_nested.study.settings import Settings

DEFAULT_RELIABILITY = 0.95
_SCREENED, _DRAWS, _ITERATIONS, _ROUNDS = 64, 16, 15, 4
# A loss where a known stage gives none, in deviations of its runs.
_UNDEFINED = 10.0


class Assessment(NamedTuple):
    """What the model says of one design. Its J losses are in deviations of the runs.

    Attributes:
        u: The `d` unit design.
        losses: `n x J` losses in a large sample of scenarios: the objective, and then
            by how much each constraint is passed.
        risks: Their `J` risks. That of a reliable constraint is at most 0.
        errors: `S x J` draws of the model's error in those.
        estimator: Estimates them near this design.
    """

    u: np.ndarray
    losses: np.ndarray
    risks: np.ndarray
    errors: np.ndarray
    estimator: Estimator

    @property
    def deviations(self) -> np.ndarray:
        """The `J` sizes of the model's error in the risks."""
        return np.sqrt(np.square(self.errors).mean(0))

    @property
    def cautious(self) -> np.ndarray:
        """The risks, each one deviation of the model's error higher."""
        return self.risks + self.deviations


class RobustOptimum(Learning):
    """Minimises a risk of the objective, while each constraint holds reliably."""

    refused = ("target", "patience", "accuracy")

    @classmethod
    def check(cls, settings: Settings) -> None:
        super().check(settings)
        space, constraints = settings.space, settings.input_constraints
        if not space.scattered:
            raise ValueError(
                "A risk needs scatter. Give a Variable an sd, or add an Uncertain."
            )
        if settings.candidates is not None:
            raise ValueError("Runs with scatter cannot keep to candidates. Drop them.")
        tied = constraints.reads[constraints.is_equality][:, space.scattered]
        if (constraints.columns & space.is_uncertain).any() or tied.any():
            raise ValueError(
                "An input constraint cannot read an Uncertain, nor an equality a "
                "variable with an sd. State it on an output, or eliminate a variable."
            )

    def focus(self, emulation: Emulation) -> Focus:
        rng, space = self.rng(), self.settings.space
        # Every other step follows the draw of the model's error that promises most:
        # in turn from a design that was run, and from anywhere.
        turn = len(self.data.runs) % 4
        is_optimistic = turn % 2 and sum(emulation.normals)
        nodes = emulation.nodes(8, int(rng.integers(2**30))) if is_optimistic else None
        others = (
            self.sample(_SCREENED, rng)
            if turn == 3 or not len(self.ranking)
            else self.data.U[:0]
        )
        u, node = self._screened(emulation, nodes, others)
        found = self.assess(u, emulation)
        u = self._descended(emulation, found, node, np.inf)
        estimator = (found := self.assess(u, emulation)).estimator
        references = self.scatter.points(u[None], estimator.scores)[0]
        losses, errors = emulation.linearised(references, self._of_outputs)
        shares = estimator.shares(self._losses(emulation, references)[0])[
            :, : losses.shape[1]
        ]
        # A constraint counts while it may be active, and all in units of their scatter.
        reach = found.losses.std(0) + found.deviations + 1e-12
        weights = np.exp(-0.5 * (found.risks.clip(max=0) / reach) ** 2) / reach**2
        weights[0] = 1 / reach[0] ** 2
        variances = np.einsum(
            "nko,no->nk", errors**2, shares * weights[: shares.shape[1]]
        )
        # Runs a little beside the design show which way it should move.
        beside = rng.normal(0, 0.02, references.shape) * ~(space.discrete | space.fixed)
        return Focus(
            references, variances, np.vstack([references, references + beside])
        )

    @cached_property
    def design(self) -> Assessment | None:
        """The design with the best cautious risk, or None while there is no model."""
        if (
            min(self.data.whole.sum(), len(self.ranking)) < 3
            or not self.data.trends_fit()
        ):
            return None
        emulation, runs = self.emulation, self.data.U[self.data.done]
        best = self.assess(self._screened(emulation, None, runs[:0])[0], emulation)
        # Far from the runs, a model may be sure of an optimum that is not there.
        is_moved = ~(self.settings.space.is_uncertain | self.settings.space.discrete)
        distances = np.abs(runs - best.u).max(-1, initial=0, where=is_moved)
        radius = np.sort(distances)[: self.settings.dimension + 1].max()
        for _ in range(_ROUNDS):
            found = self.assess(
                self._descended(emulation, best, None, radius), emulation
            )
            step = np.abs(found.u - best.u).max()
            if _merit(found) < _merit(best):
                best, radius = found, radius / 2
            else:
                radius = step / 3
            if step < 1e-3:
                break
        return best

    @property
    def recommended(self) -> np.ndarray | None:
        design = self.design
        return None if design is None else self.settings.space.from_unit(design.u)

    @property
    def value(self) -> Any:
        return np.nan if self.design is None else self.objective(self.design.risks[0])

    @property
    def is_satisfied(self) -> bool:
        return self.design is not None and bool((self.design.risks[1:] <= 0).all())

    def objective(self, losses: Any) -> Any:
        """Return first losses in the objective's own units."""
        return self.settings.sign * self._scales[0] * losses

    @cached_property
    def scatter(self) -> Scatter:
        return Scatter(self.settings.space)

    @cached_property
    def groups(self) -> dict[str, list[int]]:
        """The sides of the constraints that have to hold together, by output."""
        groups: dict[str, list[int]] = {}
        for position, (stage, column, *_) in enumerate(self.settings.output_bounds):
            formulas = self.settings.combinations if stage == COMBINED else None
            layout = formulas.layout if formulas else self.data.study.layouts.get(stage)
            name = layout.owners[column] if layout else f"{stage}[{column}]"
            owners = [
                s for s, other in self.data.study.layouts.items() if name in other.names
            ]
            groups.setdefault(f"{stage}.{name}" if owners[1:] else name, []).append(
                position
            )
        return groups

    @cached_property
    def levels(self) -> list[Level]:
        """The level of each of the J risks. The last is of failing, if runs do."""
        count = len(self.groups) + self.emulation.barrier.exists
        reliability = self.settings.reliability or DEFAULT_RELIABILITY
        return [self.settings.risk or "mean", *[reliability] * count]

    def assess(
        self, u: np.ndarray, emulation: Emulation, draws: int = _DRAWS
    ) -> Assessment:
        """Estimate the risks of a `d` unit design, and the model's error in them."""
        scatter, levels = self.scatter, self.levels

        def losses_at(
            scores: np.ndarray, nodes: np.ndarray | None = None
        ) -> np.ndarray:
            return self._losses(emulation, scatter.points(u[None], scores)[0], nodes)

        rarest = min((1 - p for p in levels if not isinstance(p, str)), default=1)
        sample = scatter.sample(2 ** int(np.clip(np.log2(100 / rarest), 10, 17)))
        losses, samples = losses_at(sample)[0], [sample] * len(levels)
        deciding = losses.copy()
        if levels[0] == "worst":
            samples[0] = self._worst_scenarios(scatter.extremes(sample), losses_at)
            deciding[:, 0] = losses_at(samples[0])[0, :, 0]
        risks = np.array(list(map(risk_of, deciding.T, levels)))
        nearness = np.append(np.inf, risks[1:] / (losses[:, 1:].std(0) + 1e-300))
        rough = Estimator.rough(scatter.even(), levels)
        estimator = rough.with_tails(
            np.array(samples),
            deciding,
            losses_at(rough.scores)[0],
            np.argsort(-nearness),
        )
        median = estimator(losses_at(estimator.scores)[0])
        errors = estimator(losses_at(estimator.scores, emulation.nodes(draws))) - median
        return Assessment(
            u, losses, risks, errors, estimator._replace(offsets=risks - median)
        )

    def _worst_scenarios(self, scores: np.ndarray, losses_at: Any) -> np.ndarray:
        """Improve the worst of `n x k` scenarios, one variable at a time."""
        worst = scores[losses_at(scores)[0, :, 0].argmax()]
        low, high = self.scatter.worst_scores
        for k in [*range(len(worst))] * 2:
            trials = np.tile(worst, (10, 1))
            trials[1:, k] = np.linspace(low[k], high[k], 9)
            worst = trials[losses_at(trials)[0, :, 0].argmax()]
        return np.vstack([worst, scores[1:]])

    def _screened(
        self, emulation: Emulation, nodes: np.ndarray | None, others: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the best of the runs and some other designs, and its `1 x K` draw."""
        data, rough = self.data, Estimator.rough(self.scatter.even(16), self.levels)
        runs = data.U[data.done & data.allowed]
        U = np.vstack([runs[-_SCREENED:], data.U[self.ranking[:8]], others])
        U = self.scatter.nominal(U)
        risks = self._risks(emulation, rough, U, None)
        if nodes is not None:
            U = U[best_first(risks[0])[: 1 + len(others)]]
            risks = self._risks(emulation, rough, U, nodes)
        draw, row = divmod(best_first(np.concatenate(risks))[0], len(U))
        return U[row], None if nodes is None else nodes[draw, None]

    def _descended(
        self,
        emulation: Emulation,
        start: Assessment,
        node: np.ndarray | None,
        radius: float,
    ) -> np.ndarray:
        """Return the best design within a radius, under one draw or else cautiously."""
        space, estimator = self.settings.space, start.estimator
        if node is None:
            margins = start.cautious - start.risks
            estimator = estimator._replace(offsets=estimator.offsets + margins)
        is_held = space.is_uncertain
        reach = np.where(is_held, 0, np.where(space.discrete, 1, radius))
        box = np.clip([start.u - reach, start.u + reach], *space.cube)
        domain = Domain(space, self.settings.input_constraints, box)
        solver = NonsmoothSolver(
            lambda U: self._risks(emulation, estimator, U, node)[0],
            domain,
            _ITERATIONS,
            1e-5,
        )
        found = maximize(solver, domain, [(start.u[None], 1)], held=is_held)
        return found[0] if len(found) else start.u

    def _risks(
        self,
        emulation: Emulation,
        estimator: Estimator,
        U: np.ndarray,
        nodes: np.ndarray | None,
    ) -> np.ndarray:
        """Return the `S x N x J` risks of `N x d` unit designs."""
        points = self.scatter.points(U, estimator.scores)
        losses = self._losses(emulation, np.concatenate(points), nodes)
        return estimator(losses.reshape(len(losses), *points.shape[:2], -1))

    def _losses(
        self, emulation: Emulation, U: np.ndarray, nodes: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the `S x n x J` losses at `n x d` unit points."""
        losses = self._of_outputs(emulation.outputs(U, nodes))
        if not emulation.barrier.exists:
            return losses
        failing = np.broadcast_to(-emulation.room(U), losses.shape[:2])
        return np.dstack([losses, failing])

    def _of_outputs(self, outputs: Outputs) -> np.ndarray:
        losses = self._unscaled(outputs) / self._scales
        return np.where(np.isfinite(losses), losses, self._undefined_losses)

    def _unscaled(self, outputs: Outputs) -> np.ndarray:
        settings, sides = self.settings, self.settings.output_bounds
        excess = [side.excess(outputs[side.stage]) for side in sides]
        margins = [
            np.max([excess[k] for k in group], 0) for group in self.groups.values()
        ]
        return np.stack(
            [settings.sign * outputs[settings.names[-1]][..., 0], *margins], -1
        )

    @cached_property
    def _undefined_losses(self) -> np.ndarray:
        worst = np.nanmax(self._unscaled(self.data.reported) / self._scales, 0)
        return worst.clip(min=0) + _UNDEFINED

    @cached_property
    def _scales(self) -> np.ndarray:
        spreads = np.nanstd(self._unscaled(self.data.reported)[self.data.done], 0)
        return np.where(spreads > 0, spreads, 1)


def _merit(design: Assessment) -> float:
    """An exact penalty, under which a hair of unreliability does not decide."""
    cautious = design.cautious
    highest = 2 * cautious[0] - design.risks[0]  # The end of its 95% interval.
    return (
        highest
        + 1e3 * design.risks[1:].clip(min=0).sum()
        + cautious[1:].clip(min=0).sum()
    )
