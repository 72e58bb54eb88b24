"""What a study optimises and how, in a form that can be stored."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np

from botorch_nested.graph import DEFAULT, Stage, sorted_stages, with_options
from botorch_nested.moved import with_new_names
from botorch_nested.options import StudyOptions, declared, whole_number
from botorch_nested.study.constraints.combined import COMBINED, Combinations, Vocabulary
from botorch_nested.study.constraints.inputs import InputConstraints
from botorch_nested.study.constraints.outputs import (
    ANY_STAGE,
    Constraint,
    OutputBound,
    by_column,
)
from botorch_nested.study.constraints.reading import as_list, read_constraints
from botorch_nested.study.runs import Study
from botorch_nested.study.space import Space
from botorch_nested.study.stages import (
    check_stage,
    described_stage,
    has_noise,
    plain_option,
    with_matched_misfit,
)
from botorch_nested.study.tables import as_points
from botorch_nested.study.variables.kinds import described

MAX_OBJECTIVES = 4
_MODEL_OPTIONS = ("kernel", "trend", "noise", "transform")
# The default design makes room for at most this many categories of one variable.
_MOST_DESIGN_CATEGORIES = 8
# At the cheapest fidelity, it grows until it has this share of its usual cost.
_DESIGN_SHARE, _MOST_DESIGN_FACTOR = 0.2, 4


class Settings(StudyOptions):
    """A problem and its options, checked against each other.

    Args:
        space: The variables.
        stages: The stages, in any order.
        maximize: Whether larger is better, or a list for several objectives.
        rules: Further input constraints, as a study file holds them under this key.
        retired: The categories that were dropped, but that runs still have.
        revised_after: How many runs the study had when it was last revised.
        **options: Those of `StudyOptions`.

    Attributes:
        stages: In the order in which they run, each with its own model options.
        output_constraints: The `Constraint`s.
        input_constraints: Those that no run breaks.
        combinations: The formulas among the output constraints, once `resolved`.
        candidates: Those that meet the input constraints.
    """

    n_init: int
    combinations: Combinations | None = None
    acquisition: str

    def __init__(
        self,
        space: Space,
        stages: Sequence[Stage],
        maximize: bool | Sequence[bool],
        *,
        rules: Sequence[Any] = (),
        retired: Mapping[str, Sequence[Any]] | None = None,
        revised_after: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        space = space.with_retired(retired or {})
        self.space, self.maximize = space, directions(maximize)
        self.sign = float(self.signs[0])
        named = [replace(stage, inputs=space.columns(stage.inputs)) for stage in stages]
        of_models = {name: vars(self).pop(name) for name in _MODEL_OPTIONS}
        self.stages = with_options(sorted_stages(named, space.dim), **of_models)
        self.names = [stage.name for stage in self.stages]
        constraints = [*as_list(vars(self).pop("constraints")), *rules]
        self.output_constraints, self.input_constraints = read_constraints(
            constraints, space, self.names
        )
        self.revised_after = whole_number("revised_after", revised_after, 0)
        self.acquisition = self.acquisition or "auto"
        self.costs = None if self.costs is None else self._checked_costs(self.costs)
        self._all_candidates = None
        if self.candidates is not None:
            self._all_candidates = self._checked_candidates(self.candidates)
            self.candidates = self._allowed(self._all_candidates)
        self._check_combination()
        for stage in self.stages:
            check_stage(stage, space)
        self.n_init = self.n_init or self._first_design_size()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases lacked these, or kept them under other names.
        self.input_constraints = InputConstraints(state["space"])
        self.revised_after, self._all_candidates = 0, state["candidates"]
        renamed = {"rules": "input_constraints", "constraints": "output_constraints"}
        state = with_new_names(state, **renamed)
        stopping = state.pop("stopping", None)
        vars(self).update(state, **(vars(stopping) if stopping else {}))

    @property
    def goal_name(self) -> str:
        """The goal that was named, or else the one that the problem implies."""
        if self.goal not in (None, "auto"):
            return self.goal
        if self.space.scattered:
            return "risk"
        return "optimum" if self.objectives == 1 else "pareto"

    @property
    def seeks_best_run(self) -> bool:
        """Whether the answer is one of the runs, and not what a model says."""
        return self.goal_name not in ("risk", "explore", "posterior")

    @property
    def dimension(self) -> int:
        """In how many directions the inputs of the simulators can move."""
        searched = ~(self.free_columns | self.space.fixed)
        if not self.input_constraints.is_equality.any():
            return max(int(searched.sum()), 1)
        moves = self.input_constraints.directions(~self.space.fixed)
        unit_moves = moves / self.space.ranges[:, None] * searched[:, None]
        return max(int(np.linalg.matrix_rank(unit_moves, 1e-9)), 1)

    @property
    def linear_terms(self) -> int:
        """How many numbers a linear model has to learn, beside its constant."""
        is_categorical = self.space.unordered & self.space.discrete & ~self.free_columns
        counts = [v.count for c, v in self.space.levels.items() if is_categorical[c]]
        return self.dimension + sum(min(k, _MOST_DESIGN_CATEGORIES) - 2 for k in counts)

    @property
    def signs(self) -> np.ndarray:
        """The factors that make a loss of each objective."""
        return np.where(np.atleast_1d(self.maximize), -1.0, 1.0)

    @property
    def objectives(self) -> int:
        return len(self.signs)

    @property
    def loss_bounds(self) -> np.ndarray:
        """The worst loss that the constraints allow in each objective, or inf."""
        worst = np.full(self.objectives, np.inf)
        for stage, column, sign, bound in self.output_bounds:
            is_objective = stage == self.names[-1] and column in range(self.objectives)
            if is_objective and sign == self.signs[column]:
                worst[column] = min(worst[column], bound)
        return worst

    @property
    def simulated(self) -> list[str]:
        """The names of the stages that are not known."""
        return [stage.name for stage in self.stages if stage.function is None]

    @property
    def run_cost(self) -> float:
        """What a whole run at the true level takes from the budget."""
        if self.space.fidelity is not None:
            return self.space.fidelity.costs[-1]
        return sum(self.costs.values()) if self.costs else 1

    @property
    def output_bounds(self) -> list[OutputBound]:
        return [
            OutputBound(constraint.stage, constraint.index, sign, sign * bound)
            for constraint in self.output_constraints
            for sign, bound in zip((-1.0, 1.0), constraint.limits, strict=True)
            if math.isfinite(bound)
        ]

    @property
    def constrained_outputs(self) -> list[Constraint]:
        """The output constraints, with one on each output in place of a formula's."""
        return Vocabulary(self.space, self.names).single(self.output_constraints)

    @property
    def closing_stages(self) -> list[Stage]:
        """The known stages that no simulator waits for, and that so finish a run."""
        awaited = self.upstream(*self.simulated)
        return [stage for stage in self.stages if stage.name not in awaited]

    @property
    def free_columns(self) -> np.ndarray:
        """The `d` mask of the variables that can be chosen after the simulators ran."""
        read = self.upstream_columns(*self.simulated)
        has_choice = self.candidates is None and bool(read) and self.seeks_best_run
        return ~np.isin(range(self.space.dim), read) & ~self.space.fixed & has_choice

    def up_to(self, name: str) -> Sequence[Stage]:
        """Return the stages that run before one, and then that stage itself."""
        return self.stages[: self.names.index(name) + 1]

    def upstream(self, *names: str) -> set[str]:
        """Return some stages' names, and those of all stages that feed them."""
        found = set(names)
        for stage in reversed(self.stages):
            if stage.name in found:
                found.update(stage.parents)
        return found

    def upstream_columns(self, *names: str) -> list[int]:
        """Return the variables that reach some stages, directly or through others."""
        stages = self.upstream(*names)
        return sorted({c for s in self.stages if s.name in stages for c in s.inputs})

    def resolved(self, X: np.ndarray, study: Study) -> Settings:
        """Return a copy that is completed with what only the runs can show.

        Args:
            X: The `n x d` runs, whose spread gives fixed variables a scale.
            study: Holds the names of the outputs. A constraint on a name becomes one
                for each of its columns, or none until a run has given that name.
        """
        resolved, layouts = copy.copy(self), study.layouts
        with suppress(ValueError):  # It fails the runs, and stops the study itself.
            resolved.stages = tuple(
                with_matched_misfit(stage, study.inherited(stage.parents))
                for stage in self.stages
            )
        resolved.space = self.space.reaching(X)
        constraints = self.output_constraints
        combined = [c for c in constraints if c.stage == COMBINED]
        single = [c for c in constraints if c.stage != COMBINED]
        resolved.output_constraints = by_column(single, layouts)
        if combined:
            vocabulary = Vocabulary(self.space, self.names)
            formulas = self.combinations or Combinations(combined, vocabulary, layouts)
            resolved.combinations = formulas
            columns = {COMBINED: formulas.layout}
            resolved.output_constraints += by_column(combined, columns)
        return resolved

    def unknown_units(self, outputs: Iterable[str]) -> str:
        """Say which names in `units` stand for nothing, if any.

        Args:
            outputs: The names of all the stages' outputs.
        """
        axes = [getattr(s.function, "_axes", {}).values() for s in self.stages]
        known = list(dict.fromkeys(chain(self.space.names, outputs, *axes)))
        # Outputs without names go by their role or their stage.
        numbered = [f"objective {k}" for k in range(MAX_OBJECTIVES)]
        qualified = [f"{stage}.{name}" for stage in self.names for name in known]
        valid = {*known, "objective", "misfit", *numbered, *self.names, *qualified}
        unknown = [n for n in self.units or () if not {n, n.partition("[")[0]} & valid]
        if not unknown:
            return ""
        return (
            f"units has {unknown}, which the study does not have. Use the names of its "
            f"variables and outputs: {known!s:.300}."
        )

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain JSON values."""
        candidates = self._all_candidates
        variables = {**self.space.variables, **self.space.distributions}
        transformed = [stage for stage in self.stages if stage.transform != DEFAULT]
        optional = {
            "transform": {stage.name: stage.transform for stage in transformed},
            "rules": self.input_constraints.stated,
            "retired": self.space.retired,
            "revised_after": self.revised_after,
        }
        options = {name: vars(self).get(name) for name in declared(StudyOptions)}
        return {
            "variables": {n: described(v) for n, v in variables.items()},
            "stages": {stage.name: described_stage(stage) for stage in self.stages},
            "maximize": self.maximize,
            **{name: value for name, value in options.items() if value is not None},
            "constraints": [asdict(c) for c in self.output_constraints],
            "costs": self.costs,
            **{
                option: {s.name: plain_option(getattr(s, option)) for s in self.stages}
                for option in ("kernel", "trend", "noise")
            },
            "candidates": None if candidates is None else candidates.tolist(),
            **{key: value for key, value in optional.items() if value},
        }

    def _first_design_size(self) -> int:
        """A cheap fidelity level affords more runs than the usual design has."""
        if (fidelity := self.space.fidelity) is None:
            return self.usual_design_size
        runs = _DESIGN_SHARE * fidelity.costs[-1] / fidelity.costs[0]
        return int(self.usual_design_size * np.clip(runs, 1, _MOST_DESIGN_FACTOR))

    @property
    def usual_design_size(self) -> int:
        """Just enough runs for a gradient: guided steps make better use of more."""
        if self.acquisition != "auto":
            return 10 * int((~self.space.fixed).sum())
        size = max(self.linear_terms + 1, 4)
        if not self.seeks_best_run:
            return max(3 * size // 2, 6)
        if self.stages[-1].function is not None:
            # It must still try every category, since no model can predict a new one.
            size = max(3 * size // 4, self.linear_terms - self.dimension + 2)
        is_noisy = any(map(has_noise, self.stages))
        return 2 * size if is_noisy or self.candidates is not None else size

    def _checked_costs(self, costs: Mapping[str, float]) -> dict[str, float]:
        simulated = self.simulated
        if not (
            isinstance(costs, Mapping)
            and set(simulated) <= set(costs) <= set(self.names)
            and all(0 < costs[name] < math.inf for name in simulated)
        ):
            raise ValueError(
                f"costs is {costs!r}. Map each of the stages {simulated} to a positive "
                "cost."
            )
        return {n: float(costs[n]) if n in simulated else 0.0 for n in self.names}

    def _checked_candidates(self, candidates: Any) -> np.ndarray:
        points = as_points("candidates", candidates, self.space)
        if not len(points):
            raise ValueError("candidates is empty. Give some, or leave it out.")
        if not (inside := self.space.contains(points)).all():
            raise ValueError(
                f"Row {inside.argmin()} of candidates is outside the bounds. Widen the "
                "bounds, or drop the row."
            )
        return points

    def _allowed(self, candidates: np.ndarray) -> np.ndarray:
        constraints = self.input_constraints
        # Only an equality needs leeway, for the digits that candidates are given to.
        lenient = constraints.broken_as_written(candidates)
        strict = constraints.broken(candidates)
        broken = np.where(constraints.is_equality, lenient, strict)
        if broken.any(-1).all():
            raise ValueError(
                "Every candidate breaks an input constraint; the first breaks "
                f"{constraints.texts[broken[0].argmax()]}. Relax it, or add candidates."
            )
        return candidates[~broken.any(-1)]

    def _check_combination(self) -> None:
        """Catch now what would otherwise only fail after the whole initial design."""
        if self.space.fixed.all():
            raise ValueError("Every variable is fixed. Give at least one a range.")
        if self.target is not None and len(self.target) != self.objectives:
            raise ValueError(
                f"target is {self.target}. Give one for each objective, of which there "
                f"are {self.objectives}, or False for none."
            )
        if self.space.fidelity is not None:
            check_fidelity(self)
        needs_full_form = self.output_constraints or self.costs
        if needs_full_form and self.acquisition not in ("auto", "full"):
            raise ValueError("Constraints and costs need acquisition='auto' or 'full'.")
        if self.costs and self.candidates is not None:
            raise ValueError(
                "Partial runs cannot use candidates. Leave out one of the two."
            )
        for given in self.constrained_outputs:
            if given.stage not in (*self.names, ANY_STAGE):
                raise ValueError(f"{given} names no stage. Use one of {self.names}.")


def check_fidelity(settings: Settings) -> None:
    """Refuse what cannot be combined with a `Fidelity`."""
    space, columns = settings.space, np.flatnonzero(settings.space.is_fidelity).tolist()
    name = space.names[columns[0]]
    if len(columns) > 1:
        raise ValueError(
            f"{name!r} and {space.names[columns[1]]!r} are both a Fidelity. Make them "
            "one, with a level for each combination that is worth running."
        )
    if not any(columns[0] in s.inputs for s in settings.stages if s.function is None):
        raise ValueError(
            f"No simulator reads the Fidelity {name!r}. Add it to the inputs of one."
        )
    refused = {
        f"the goal {settings.goal_name!r}, which has no one best run": (
            settings.goal_name != "optimum"
        ),
        "costs, since each level has its own": settings.costs,
        "candidates": settings.candidates is not None,
        f"acquisition={settings.acquisition!r}": settings.acquisition != "auto",
        "an input constraint that reads it": settings.input_constraints.columns[
            columns[0]
        ],
    }
    for what in (what for what, applies in refused.items() if applies):
        raise ValueError(
            f"The Fidelity {name!r} cannot be combined with {what}. Drop that, or run "
            "the true level alone, as a Choice of one value."
        )


def directions(maximize: Any, objectives: int | None = None) -> bool | list[bool]:
    """Return whether larger is better: for one objective, or for each of several.

    Args:
        maximize: One flag, or one for each objective.
        objectives: Their number; by default that of the flags.
    """
    flags = np.ravel(maximize).tolist()
    count = len(flags) if objectives is None else objectives
    if whole_number("objectives", count, 1) > MAX_OBJECTIVES:
        raise ValueError(
            f"There are {count} objectives, and the limit is {MAX_OBJECTIVES}. Turn "
            "the others into constraints."
        )
    is_plain = all(flag in (None, False, True) for flag in flags)
    if not is_plain or (np.ndim(maximize) and len(flags) != count):
        raise ValueError(
            f"maximize is {maximize!r}. Give True or False, or a list with one of them "
            f"for each of the {count} objectives."
        )
    chosen = [bool(flag) for flag in np.resize(flags, count)]
    return chosen if count > 1 else chosen[0]
