"""Bayesian optimisation of simulators that feed one another, for BoTorch."""

from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import TYPE_CHECKING

from botorch_nested import hooks

__version__ = version("botorch_nested")


def _write_report(result: object, path: object) -> None:
    import_module(f"{__name__}.report").write_report(result, path)


hooks.write_report = _write_report

if TYPE_CHECKING:
    from botorch_nested.public import *  # noqa: F403
else:
    # PyTorch takes seconds to import, and the command's help should not wait for it.
    def __getattr__(name: str) -> object:
        if name.isidentifier() and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        public = import_module(f"{__name__}.public")
        if name != "__all__" and name not in public.__all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(public, name)

    def __dir__() -> list[str]:
        return [*globals(), *__getattr__("__all__")]
