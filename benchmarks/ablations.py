"""What each ablation passes to `NestedOptimizer`. Each is a method of the runner."""

from typing import Any

from botorch_nested.strategy.tuning import Tuning

ABLATIONS: dict[str, dict[str, Any]] = {
    "no-local-steps": {"tuning": Tuning(local_steps=False)},
    "no-margin": {"tuning": Tuning(global_margin=0.0)},
    "no-warps": {"tuning": Tuning(warps=False)},
    "no-fallback": {"tuning": Tuning(fallback=False)},
    "one-kernel-and-trend": {"kernel": "matern5_2", "trend": "constant"},
}
