"""Where and what to run next. A new policy is a function, and a row in `POLICIES`."""

from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.policies.fidelity import next_run
from botorch_nested.strategy.policies.global_search import search_globally
from botorch_nested.strategy.policies.initial_design import next_design_point
from botorch_nested.strategy.policies.restoration import (
    meet_reported_constraints,
    step_out,
)
from botorch_nested.strategy.policies.space_filling import fill_largest_gap
from botorch_nested.strategy.policies.trust_region import search_trust_region
from botorch_nested.strategy.policies.variance_reduction import reduce_variance
from botorch_nested.strategy.proposal import Policy, Proposal
from botorch_nested.strategy.tuning import Tuning


def choose_fidelity(goal: Goal, tuning: Tuning) -> Proposal | None:
    """With a `Fidelity`, choose the level too, given what the other policies want."""
    if goal.settings.space.fidelity is None:
        return None
    others = [policy for policy in POLICIES if policy is not choose_fidelity]
    return next_run(goal, tuning, others)


# In the order in which they are asked. The last one always has an answer.
POLICIES: list[Policy] = [
    choose_fidelity,
    next_design_point,
    meet_reported_constraints,
    step_out,
    reduce_variance,
    search_trust_region,
    search_globally,
    fill_largest_gap,
]
