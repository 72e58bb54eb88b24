"""Keeps a trial that was stopped from outside out of the results."""

from collections.abc import Iterator
from contextlib import contextmanager

from botorch_nested.loop.signals import SignalWatch


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Raise again a Ctrl-C or SIGTERM on which `minimize` returned its runs so far."""
    with SignalWatch(winds_up=True) as watch:
        yield
    watch.raise_if_stopped()
