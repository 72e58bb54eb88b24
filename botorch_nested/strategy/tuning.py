"""Every switch and constant of the strategy, in one place."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The strategy's defaults. Ablations pass a changed copy; users have no need to.

    Attributes:
        local_steps: Whether steps around the best run alternate with global ones.
        patience: After this many runs without a gain, local steps come half as often.
        local_share: A stage only drops its far runs if the rest span less of its range.
        local_deviation: Local steps shrink every deviation by this factor.
        global_margin: The share of the gap from the best run to the mean one that a
            global step must promise.
        warps: Whether outputs may be warped.
        fallback: Whether one GP on x may take the network's place.
        fallback_from: It is only tried if the network's error is above this share of
            the objective's spread.
        fallback_advantage: It takes over below this share of the network's error.
        nodes: The draws of the upstream stages that a score averages over.
        screening_nodes: Those for the first look at the raw samples.
        blur: The smoothing of outputs that are certain given a draw.
        safe_label: With successes labelled 1 and failures -1, nothing lower is run.
        free_samples: The calls of a first look, for each of a run's free inputs.
        free_starts: How many of those points are refined.
        descent_iterations: The most that one such refinement takes.
    """

    local_steps: bool = True
    patience: int = 8
    local_share: float = 0.25
    local_deviation: float = 0.2
    global_margin: float = 1e-3
    warps: bool = True
    fallback: bool = True
    fallback_from: float = 0.03
    fallback_advantage: float = 0.3
    nodes: int = 16
    screening_nodes: int = 4
    blur: float = 0.2
    safe_label: float = 0.2
    free_samples: int = 32
    free_starts: int = 3
    descent_iterations: int = 60
