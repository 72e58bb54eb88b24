"""What a lower layer offers its users, but a higher one does.

The package's `__init__` fills these in, so that no layer has to import upwards.
"""

from collections.abc import Callable
from typing import Any

# Takes a result and a path, for `OptimizationResult.report`.
write_report: Callable[[Any, Any], None]
