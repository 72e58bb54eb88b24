"""Starts the workers that a file asks for: threads here, or those of Dask or Slurm."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from botorch_nested.cli.config.document import check_keys, get, within
from botorch_nested.cli.config.slurm import slurm_client, slurm_options
from botorch_nested.extras import require
from botorch_nested.programs.outputs import OptionError


class Workers:
    """Where stages run. `count` is None if a Dask scheduler is to say."""

    def __init__(self, document: dict[str, Any], count: int | None, here: Path) -> None:
        self.dask, self.slurm = (
            get(document, "dask", dict),
            get(document, "slurm", dict),
        )
        if self.dask is not None and self.slurm is not None:
            raise OptionError("slurm", "it clashes with [dask]. Keep one of the two.")
        with within("dask"):
            self.dask = self.dask and _dask_options(self.dask, here)
        if self.slurm is not None:
            with within("slurm"):
                self.slurm = slurm_options(self.slurm)
        self.count = count or (None if self.dask else 1)
        self.is_local = not self.dask and self.slurm is None

    @contextmanager
    def started(self, count: int | None, logs: Path) -> Iterator[Any]:
        """Yield the `executor` of `minimize`."""
        with ExitStack() as held:
            if self.slurm is not None:
                yield held.enter_context(slurm_client(self.slurm, count or 1, logs))
            elif self.dask is not None:
                yield self._dask_client(count, held)
            else:
                # A thread only waits for its program.
                yield (
                    None
                    if count == 1
                    else held.enter_context(ThreadPoolExecutor(count))
                )

    def _dask_client(self, count: int | None, held: ExitStack) -> Any:
        distributed = require("distributed", "dask")
        if self.dask:
            try:
                return held.enter_context(distributed.Client(**self.dask))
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
        return held.enter_context(distributed.Client(held.enter_context(cluster)))


def _dask_options(table: dict[str, Any], here: Path) -> dict[str, str]:
    check_keys(table, ("address", "scheduler_file"))
    if len(table) > 1:
        raise OptionError("scheduler_file", "it clashes with address. Keep one.")
    if "address" in table:
        return {"address": get(table, "address", str)}
    file = here / Path(get(table, "scheduler_file", str)).expanduser()
    if not file.is_file():
        raise OptionError(
            "scheduler_file", f"there is no file {file}. Start the scheduler first."
        )
    return {"scheduler_file": str(file)}
