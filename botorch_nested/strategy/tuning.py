"""Every switch and constant of the strategy, in one place."""

from __future__ import annotations

from dataclasses import dataclass

from botorch_nested.numerics.gp.estimation import Prior


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The strategy's defaults. Ablations pass a changed copy; users have no need to.

    Lengths are in the unit cube, and d counts the variables that simulators read.
    """

    # The parts that ablations take out.
    local_steps: bool = True
    global_steps: bool = True
    fallback: bool = True

    # The smallest design keeps to this middle share of each range.
    design_width: float = 0.6

    # The local steps before a global one. They double after a global step that gains
    # nothing, up to `longest_wait` (k - 2), where k counts the inputs of the widest
    # stage: a few runs can only cover a few inputs.
    first_wait: int = 4
    longest_wait: float = 2

    # The trust region's radius starts at the neighbours of its centre, within these.
    first_radius: float = 0.3
    largest_radius: float = 0.5
    # After a gain it is `growth` times the step, or half of what it was.
    growth: float = 2.0
    # It halves over 1 + `misses_per_variable` d misses.
    misses_per_variable: float = 0.25
    # A failed or dropped run says little about the model, so it is only part of a miss.
    weak_miss: float = 0.3
    # A small region grows back once so many misses in a row changed the loss by over
    # half as much as steps `rough_factor` times as long did: the simulator is rough.
    rough_misses: int = 5
    rough_factor: float = 4.0
    # That is under this radius, and for changes over this share of the search's lead.
    rough_radius: float = 4e-3
    rough_share: float = 1e-5
    # Free inputs get a wider box, since they have to follow the others.
    free_reach: float = 5.0

    # The merit function weighs a violation by this many times its Lagrange multiplier,
    # plus this share of the ratio of the loss's gradient to the constraint's.
    penalty_factor: float = 2.0
    penalty_floor: float = 0.5
    # A local step keeps this many of the model's deviations inside each constraint.
    constraint_margin: float = 1.0

    # A search is over below this radius, or once d + 1 steps each changed the loss by
    # under `stall_share` of its lead on the design.
    smallest_radius: float = 1e-6
    stall_share: float = 1e-7
    # A later one has to begin this far from the optima that were found before.
    apart: float = 0.05
    # More than d + 1 runs this close to a point leave a global step nothing to learn.
    crowded: float = 1e-3

    # A local model knows the nearest `neighbours` (d + 1) runs.
    neighbours: float = 4.0
    # Up close a simulator is smooth, so lengthscales are long and warps slight. A
    # strong logarithm would turn the bowl around an optimum into a funnel.
    local_prior: Prior = Prior(
        lengthscale=1.2, precision=0.6, gaussian_penalty=0.0, skew_precision=4.0
    )
    # Local steps shrink every deviation by this factor: they trust the mean.
    local_deviation: float = 0.2
    # A local model takes more runs while noise is over this share of their variance.
    noise_share: float = 0.2

    # One GP on x is tried if the network's error is above `fallback_from` of the
    # objective's spread, and takes over below `fallback_advantage` of that error.
    fallback_from: float = 0.03
    fallback_advantage: float = 0.3

    # The draws of the upstream stages that a score averages over, and a first look.
    nodes: int = 16
    screening_nodes: int = 4

    # With successes as 1 and failures as -1, no global step goes below this level.
    safe_level: float = 0.2
    # The edge of a failing region is drawn from this many runs for each variable.
    edge_runs: int = 6

    # Where a function has no gradient: the points and the draws of a first look, and
    # the iterations of a descent on the prediction and on a draw.
    draw_samples: int = 96
    draws: int = 8
    descent_iterations: int = 40
    draw_iterations: int = 15
    descent_tolerance: float = 1e-6
    # The first look at each of a run's free inputs, and the points refined from it.
    free_samples: int = 32
    free_starts: int = 3
    # They are compared roughly, and only the best is refined in full.
    rough_tolerance: float = 1e-3
    fine_tolerance: float = 1e-9

    # With several objectives, one step in so many weighs the whole uncertainty. The
    # others trust the mean, as local steps do.
    exploration_period: int = 5

    # If no more points than this are allowed, all of them are scored.
    most_scored: int = 2048

    # A run at the true fidelity may also become the best, so the variance that it
    # removes counts this many times.
    true_level_weight: float = 2.0
    # It is due once the lower runs since the last one have cost this share of it.
    lower_share: float = 0.4

    # A run is always finished if the rest costs under this share of what it has cost.
    finishing_share: float = 0.5
    # Below this gain, in deviations of the objective, cheap stages explore elsewhere.
    exploration_margin: float = 1e-3
