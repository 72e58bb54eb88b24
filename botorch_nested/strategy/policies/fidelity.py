"""Chooses the fidelity level of each run, for the most variance removed per cost.

The other policies propose a point at the true level. Runs at lower levels, there or
close by, come first for as long as they tell more about that neighbourhood for their
cost. Each changes the model, and so the point.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from botorch_nested.models.fidelity import FidelityModel
from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.emulation import Emulation, Outputs
from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.policies.initial_design import design_point
from botorch_nested.strategy.proposal import Policy, Proposal, propose
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.constraints.domain import Domain, distinct
from botorch_nested.study.costs import cost_of
from botorch_nested.study.data import StudyData

_REFERENCES = 32
# The neighbourhood of a global step, in the unit cube.
_GLOBAL_RADIUS = 0.1
_GEOMETRY_STEP, _DEVIATIONS = 0.04, 3


def next_run(goal: Goal, tuning: Tuning, policies: Sequence[Policy]) -> Proposal:
    """Return the next point with its level, given the policies of the true level."""
    if (design := _design_run(goal, tuning)) is not None:
        return design
    proposal = propose([goal], tuning, policies)[0]
    if (x := _geometry_run(goal, proposal)) is not None:
        return Proposal(x, "local")
    if proposal.acquisition is None:
        return proposal
    data, settings = goal.data, goal.settings
    levels = _affordable_levels(goal, tuning)
    informative = proposal.acquisition.surrogate.informative_levels()
    for level in (level for level in levels if level not in informative):
        # It is given up only once it has failed to match the runs of a whole gradient.
        X = _worth_trying(data, data.X[data.done][: settings.dimension + 2], level)
        if len(X):
            return Proposal(X[0], "design")
    if not informative:
        # The true runs are on their own, so they need the design of a single level.
        size = min(settings.usual_design_size, settings.n_init)
        return design_point(goal, tuning, (~data.is_lower).sum(), size) or proposal
    if useful := [level for level in levels if level in informative]:
        return proposal._replace(x=_best_rate(goal, proposal, useful))
    return proposal


def _design_run(goal: Goal, tuning: Tuning) -> Proposal | None:
    """Run the design at the cheapest level, and then two of its points at the rest.

    Those are its best and a middling one, which show how the levels relate.
    """
    data, settings, space = goal.data, goal.settings, goal.settings.space
    assert space.fidelity is not None
    levels, costs = space.level_of(data.X), space.fidelity.costs
    (rows,) = np.nonzero(levels == 0)
    missing = max(data.true_design_size - (~data.is_lower).sum(), 1)
    spare = goal.allowance - missing * settings.run_cost
    if costs[0] <= spare and (
        first := design_point(goal, tuning, len(rows), settings.n_init, level=0)
    ):
        return first
    rows = rows[data.allowed[rows]]
    rows = rows[np.lexsort((goal.losses[rows, 0], data.violation[rows]))]
    picks = (np.linspace(0, 0.5, data.true_design_size) * len(rows)).astype(int)
    rows = np.append(rows[picks], rows) if len(rows) else rows
    for level in range(1, len(costs)):
        failed, wanted = data.having("failed")[levels == level], data.true_design_size
        is_given_up = costs[level] > spare or failed.sum() >= wanted
        if (~failed).sum() < wanted and (level == len(costs) - 1 or not is_given_up):
            X = space.at_level(data.X[rows], level)
            for x in X[data.is_new(space.to_unit(X))]:
                return Proposal(x, "design")
    return None


def _geometry_run(goal: Goal, proposal: Proposal) -> np.ndarray | None:
    """Return a true run in a direction that none nearby has, once steps get short.

    Along it the model has only the lower levels' gradient, and may have converged to
    their optimum. This is the geometry step of model-based trust regions.
    """
    if proposal.acquisition is None or not (step := proposal.acquisition.step).is_local:
        return None
    data, space, centre = goal.data, goal.settings.space, step.anchors[0]
    moves = ~(space.fixed | space.discrete | goal.settings.free_columns)
    length = np.linalg.norm((space.to_unit(proposal.x) - centre) * moves)
    if not moves.any() or length > _GEOMETRY_STEP / 2:
        return None
    offsets = (data.U[~data.is_lower] - centre)[:, moves]
    near = offsets[np.linalg.norm(offsets, axis=-1) < 5 * _GEOMETRY_STEP]
    sizes, directions = np.linalg.eigh(near.T @ near)
    flat = directions.T[sizes < (_GEOMETRY_STEP / 10) ** 2]
    # Both ways along each, since bounds and constraints may bar one.
    U = np.tile(centre, (2 * len(flat), 1))
    U[:, moves] += _GEOMETRY_STEP * np.vstack([flat, -flat])
    domain = Domain(space, goal.settings.input_constraints, space.cube)
    U = distinct(domain.project(U.clip(*space.cube)))
    reach = np.linalg.norm((U - centre)[:, moves] @ flat.T, axis=-1)
    is_useful = (reach > _GEOMETRY_STEP / 4) & data.is_new(U)
    if is_useful.any():
        is_useful &= _may_gain(proposal.acquisition, centre, centre + (U - centre) / 4)
    return space.from_unit(U[(reach * is_useful).argmax()]) if is_useful.any() else None


def _may_gain(
    acquisition: Acquisition, centre: np.ndarray, U: np.ndarray
) -> np.ndarray:
    """Mark the `n x d` unit points that the model's error lets beat the centre."""
    points = acquisition.settings.space.tensor([np.vstack([centre, U])])
    propagator = acquisition.model.propagator(fused=True)
    nodes = propagator.nodes(acquisition.tuning.nodes, points)
    mixture = propagator.mixture(points, nodes, acquisition.readout)
    mean, variance = mixture.mean[0, :, 0], mixture.variance[0, :, 0]
    return (mean - _DEVIATIONS * variance.sqrt() < mean[0])[1:].cpu().numpy()


def _affordable_levels(goal: Goal, tuning: Tuning) -> list[int]:
    """Return the lower levels that leave enough for a true run, unless that is due."""
    data, settings = goal.data, goal.settings
    assert settings.space.fidelity is not None
    in_a_row = data.X[np.flatnonzero(~data.is_lower).max(initial=-1) + 1 :]
    fill_a_model = len(in_a_row) >= tuning.neighbours * (settings.dimension + 1)
    if (
        fill_a_model
        or cost_of(settings, in_a_row) >= tuning.lower_share * settings.run_cost
    ):
        return []
    spare = goal.allowance - settings.run_cost
    return [k for k, c in enumerate(settings.space.fidelity.costs[:-1]) if c <= spare]


def _worth_trying(data: StudyData, X: np.ndarray, level: int) -> np.ndarray:
    """Return `n x d` points at a level, if new and not nearest to a failure there."""
    space = data.settings.space
    X = space.at_level(X, level)
    U = space.to_unit(X)
    is_kept = data.is_new(U) & data.settings.input_constraints.allows(X)
    if (ended := (space.level_of(data.X) == level) & ~data.having("pending")).any():
        is_kept &= ~data.having("failed")[ended][cdist(U, data.U[ended]).argmin(-1)]
    return X[is_kept]


def _best_rate(goal: Goal, proposal: Proposal, levels: list[int]) -> np.ndarray:
    """Return the proposed point, or one at a lower level that removes more per cost."""
    assert proposal.acquisition is not None
    space, step = goal.settings.space, proposal.acquisition.step
    references = _neighbourhood(proposal.acquisition, space.to_unit(proposal.x))
    X = proposal.x[None]
    for level in levels:
        points = space.from_unit(references + _shift(proposal.acquisition, level))
        X = np.vstack([X, _worth_trying(goal.data, points, level)])
    emulation = Emulation(proposal.acquisition.surrogate, believes=True)
    variances = _relative_variances(goal, emulation, references)
    by_stage = emulation.variance_reductions(space.to_unit(X), references, variances)
    gains = by_stage.sum(-1)
    gains[0] *= step.tuning.true_level_weight
    costs = [cost_of(goal.settings, x[None]) for x in X]
    return X[np.nan_to_num(gains / costs).argmax()]


def _shift(acquisition: Acquisition, level: int) -> np.ndarray:
    """Return the `d` unit offset at which a level behaves as the true one does."""
    space, shift = acquisition.settings.space, np.zeros(acquisition.settings.space.dim)
    value = space.to_unit(space.at_level(space.low, level))[space.is_fidelity]
    for model in reversed(acquisition.surrogate.at_any_level.models):
        if isinstance(model, FidelityModel):
            own = model.shifts(space.tensor(value).expand_as(model.bounds[0]))
            sources, inherited = list(model.joint.sources), model.joint.inherited
            shift[sources] = own[inherited:].cpu().numpy()
    return shift * ~space.unordered


def _neighbourhood(acquisition: Acquisition, u: np.ndarray) -> np.ndarray:
    """Return a unit point and others around it, where the next step may end."""
    step, space = acquisition.step, acquisition.settings.space
    moves = ~(space.fixed | space.unordered)
    length = np.linalg.norm((u - step.anchors[0]) * moves) / 2
    directions = np.random.default_rng(step.seed).normal(size=(_REFERENCES, space.dim))
    offsets = directions * moves / np.sqrt(max(moves.sum(), 1))
    U = u + offsets * (length if step.is_local else _GLOBAL_RADIUS)
    return np.vstack([u, distinct(step.domain.project(U.clip(*step.box)))])


def _relative_variances(goal: Goal, emulation: Emulation, U: np.ndarray) -> np.ndarray:
    """Return the `n x K` variance that each normal causes at `n x d` unit points.

    It is that of the loss and of the constraints that may be active, each over the
    square of how much it varies between the points.
    """
    settings = goal.settings

    def measures(outputs: Outputs) -> np.ndarray:
        excess = [side.excess(outputs[side.stage]) for side in settings.output_bounds]
        return np.stack([outputs[settings.names[-1]][..., 0], *excess], -1)

    values, changes = emulation.linearised(U, measures)
    values, variances = np.nan_to_num(values), changes**2
    scales = values.var(0) + variances.sum(1).mean(0)
    is_active = values.max(0) + np.sqrt(scales) > 0
    is_active[0] = True
    return (variances * is_active / (scales + 1e-300)).sum(-1)
