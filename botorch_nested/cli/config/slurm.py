"""Keeps Dask workers running as Slurm jobs, and gives up if they cannot start.

Left to itself, dask-jobqueue waits for ever, and in silence, for a job that Slurm
refused, that ended, or that died before it reached the scheduler.
"""

from __future__ import annotations

import inspect
import re
import shlex
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from botorch_nested.cli.config.document import check_keys, get, get_path
from botorch_nested.extras import require
from botorch_nested.programs.errors import OptionError
from botorch_nested.programs.reading.text import tail

# Slurm's administrators ask that squeue is not called more often than this.
POLL_SECONDS = 15.0
_MAX_FAILED_STARTS = 3
_REQUIRED = {"memory": '"32GB"', "walltime": '"12:00:00"'}
_LISTS = ("job_extra_directives", "job_script_prologue", "worker_extra_args")
_RESERVED = {"self", "scheduler", "name", "base_class_kwargs", "cores", "processes"}


def slurm_options(table: dict[str, Any], here: Path) -> dict[str, Any]:
    """Check the table `[slurm]`, whose keys are those of `SLURMCluster`."""
    for key in table.keys() & {"cores", "processes", "n_workers"}:
        raise OptionError(
            key,
            "each job runs one stage at a time. Set job_cpu for the cores of a job, "
            "and workers, above the first [table], for the number of jobs.",
        )
    job = require("dask_jobqueue.slurm", "slurm").SLURMJob
    signatures = map(inspect.signature, (job, job.__base__))
    keys = {key for signature in signatures for key in signature.parameters}
    check_keys(table, sorted(keys - _RESERVED | {"scheduler_options"}))
    for key, example in _REQUIRED.items():
        if get(table, key, str) is None:
            raise OptionError(
                key, f"it is missing. Give that of a job, as in {example}."
            )
    for key in _LISTS:
        get(table, key, list)
    get(table, "job_cpu", int)
    get(table, "scheduler_options", dict)
    logs = get_path(table, "log_directory", here)
    return table | ({"log_directory": logs} if logs else {})


@contextmanager
def slurm_client(options: dict[str, Any], count: int, logs: Path) -> Iterator[Any]:
    """Yield a Dask client whose workers are Slurm jobs.

    Args:
        options: The table `[slurm]`.
        count: How many jobs to keep running.
        logs: The default folder for their logs.
    """
    if not shutil.which("sbatch"):
        raise OSError("There is no sbatch here. Run this on the cluster's login node.")
    jobqueue = require("dask_jobqueue", "slurm")
    distributed = require("distributed", "slurm")
    logs = Path(options.get("log_directory", logs))
    if re.search(r'["\\\n\r]', str(logs)):
        raise ValueError(
            f"A job script cannot name the folder {str(logs)!r}. Set log_directory in "
            "[slurm] to one without quotes, backslashes or line breaks."
        )
    logs.mkdir(parents=True, exist_ok=True)
    with jobqueue.SLURMCluster(**_arguments(options, logs)) as cluster:
        _dry_run(cluster.job_script())
        with distributed.Client(cluster) as client:
            monitor = _JobMonitor(cluster, client, count, logs)
            monitor.start()
            try:
                yield client
            except Exception:
                if monitor.failure:
                    raise OSError(monitor.failure) from None
                raise
            finally:
                monitor.done.set()
                monitor.join()


def _arguments(options: dict[str, Any], logs: Path) -> dict[str, Any]:
    # dask-jobqueue quotes neither this path nor Python's.
    output = f'--output="{str(logs).replace("%", "%%")}/%j.log"'
    private = {"dashboard_address": "127.0.0.1:0"}
    # An argument replaces what the site's jobqueue.yaml has, so that is passed too.
    section = f"jobqueue.{options.get('config_name', 'slurm')}"
    site = require("dask", "slurm").config.get(section, {})
    directives = site.get("job-extra-directives") or site.get("job-extra") or []
    directives = [*directives, output, *options.get("job_extra_directives", [])]
    scheduler = private | (site.get("scheduler-options") or {})
    python = options.get("python") or site.get("python") or shlex.quote(sys.executable)
    return {
        "cores": 1,
        "processes": 1,
        # A nanny would set OMP_NUM_THREADS=1 for the solver.
        "nanny": False,
        **options,
        # Without exec, a worker that hangs on its way out can outlive its job.
        "python": f"exec {python}",
        "log_directory": None,
        "job_extra_directives": directives,
        "scheduler_options": scheduler | options.get("scheduler_options", {}),
    }


def _dry_run(script: str) -> None:
    test = subprocess.run(
        ["sbatch", "--test-only"], input=script, capture_output=True, text=True
    )
    if test.returncode:
        asked = [line for line in script.splitlines() if line.startswith("#SBATCH")]
        lines = ["Slurm refuses the job. Correct [slurm].", test.stderr.strip(), *asked]
        raise OSError("\n".join(lines))


class _JobMonitor(threading.Thread):
    """Watches the queue, and replaces the jobs that have left it."""

    def __init__(self, cluster: Any, client: Any, count: int, logs: Path) -> None:
        super().__init__(daemon=True)
        self.cluster, self.client, self.count, self.logs = cluster, client, count, logs
        self.done, self.failure = threading.Event(), ""
        self.joined: set[str] = set()
        self.failed_starts, self.has_explained = 0, False

    def run(self) -> None:
        self.cluster.scale(jobs=self.count)
        while not self.done.wait(POLL_SECONDS):
            # A busy controller may not answer, which says nothing about the jobs.
            with suppress(subprocess.SubprocessError, OSError):
                self._poll()
            if self.failure:
                self.client.close()
                return
            self.cluster.scale(jobs=self.count)

    def _poll(self) -> None:
        jobs = {name: job.job_id for name, job in dict(self.cluster.workers).items()}
        command = ["squeue", "--noheader", "--me", "--all", "--format=%i %T %r"]
        listing = subprocess.check_output(command, text=True, timeout=60)
        queue = dict(line.split(" ", 1) for line in listing.splitlines() if " " in line)
        workers = list(self.cluster.scheduler_info["workers"].values())
        working = {jobs[w["name"]] for w in workers if w["name"] in jobs}
        self.joined |= working
        # Dask itself forgets the job of a worker that it knew.
        gone = {n: j for n, j in jobs.items() if j not in (*queue, *self.joined)}
        self.failed_starts = 0 if working else self.failed_starts + bool(gone)
        if self.failed_starts >= _MAX_FAILED_STARTS:
            log = self.logs / f"{next(iter(gone.values()))}.log"
            self.failure = (
                "Slurm's jobs keep ending before their workers reach this process. The "
                "nodes need this Python environment, and a route to this machine: set "
                f"interface in [slurm]. No run is lost. End of {log}:\n{tail(log)}"
            )
        elif gone:
            self.cluster.sync(self.cluster.scale_down, list(gone))
        states = {queue[j] for j in jobs.values() if "PENDING" in queue.get(j, "")}
        if states and not (working or self.has_explained):
            tqdm.write(f"Waiting for Slurm: {', '.join(sorted(states))}", sys.stderr)
            self.has_explained = True
