"""What each ablation passes to `NestedOptimizer`. Each is a method of the runner."""

from typing import Any

from botorch_nested.strategy.tuning import Tuning

ABLATIONS: dict[str, dict[str, Any]] = {
    "no-local-steps": {"tuning": Tuning(local_steps=False)},
    "no-global-steps": {"tuning": Tuning(global_steps=False)},
    "no-transform": {"transform": None},
    "no-fallback": {"tuning": Tuning(fallback=False)},
}
