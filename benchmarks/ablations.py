"""What each ablation passes to `NestedOptimizer`. Each is a method of the runner."""

from typing import Any

from botorch_nested.numerics.gp.estimation import Prior
from botorch_nested.strategy.tuning import Tuning

ABLATIONS: dict[str, dict[str, Any]] = {
    "no-local-steps": {"tuning": Tuning(local_steps=False)},
    "no-global-steps": {"tuning": Tuning(global_steps=False)},
    "no-transform": {"transform": None},
    "no-fallback": {"tuning": Tuning(fallback=False)},
    "no-narrow-design": {"tuning": Tuning(design_width=1.0)},
    "no-local-prior": {"tuning": Tuning(local_prior=Prior())},
    "no-shrunk-deviations": {"tuning": Tuning(local_deviation=1.0)},
    "no-merit": {"tuning": Tuning(penalty_floor=1e6)},
    "no-margin": {"tuning": Tuning(constraint_margin=0.0)},
    "no-weak-miss": {"tuning": Tuning(weak_miss=1.0)},
    "no-regrowth": {"tuning": Tuning(rough_misses=10**9)},
    "no-stall-test": {"tuning": Tuning(stall_share=0.0)},
}
