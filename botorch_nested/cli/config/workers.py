"""Starts the workers that a config asks for: threads, or those of Dask or Slurm."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from botorch_nested.cli.config.document import check_keys, get, get_path
from botorch_nested.cli.config.slurm import slurm_client, slurm_options
from botorch_nested.extras import require
from botorch_nested.programs.errors import OptionError, within


class Workers:
    """Where stages run.

    Args:
        document: The config.
        count: How many stages run at once; by default 1, or all of a Dask scheduler.
        here: The config's folder.
    """

    def __init__(self, document: dict[str, Any], count: int | None, here: Path) -> None:
        self.dask = get(document, "dask", dict)
        self.slurm = get(document, "slurm", dict)
        if self.dask is not None and self.slurm is not None:
            raise OptionError("slurm", "it clashes with [dask]. Keep one of the two.")
        with within("dask"):
            self.dask = self.dask and _dask_options(self.dask, here)
        if self.slurm is not None:
            with within("slurm"):
                self.slurm = slurm_options(self.slurm, here)
        self.count = count or (None if self.dask else 1)
        self.is_local = not self.dask and self.slurm is None

    @contextmanager
    def started(self, count: int | None, logs: Path) -> Iterator[Any]:
        """Yield the `executor` of `minimize`."""
        with ExitStack() as stack:
            if self.slurm is not None:
                yield stack.enter_context(slurm_client(self.slurm, count or 1, logs))
            elif self.dask is not None:
                yield self._dask_client(count, stack)
            elif count == 1:
                yield None
            else:  # A thread only waits for its program.
                yield stack.enter_context(ThreadPoolExecutor(count))

    def _dask_client(self, count: int | None, stack: ExitStack) -> Any:
        distributed = require("distributed", "dask")
        if self.dask:
            try:
                return stack.enter_context(distributed.Client(**self.dask))
            except OSError as error:
                raise OSError(
                    f"No Dask scheduler answers: {error}. Start it, or correct [dask]."
                ) from None
        cluster = distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        )
        return stack.enter_context(distributed.Client(stack.enter_context(cluster)))


def _dask_options(table: dict[str, Any], here: Path) -> dict[str, str]:
    check_keys(table, ("address", "scheduler_file"))
    if len(table) > 1:
        raise OptionError("scheduler_file", "it clashes with address. Keep one.")
    if "address" in table:
        return {"address": get(table, "address", str)}
    file = get_path(table, "scheduler_file", here)
    if not (file and file.is_file()):
        raise OptionError(
            "scheduler_file", f"there is no file {file}. Start the scheduler first."
        )
    return {"scheduler_file": str(file)}
