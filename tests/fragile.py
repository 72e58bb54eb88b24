"""Simulators that meet a violent end, in a module that spawned workers can import."""

import os
import signal
import subprocess
import time


def first(h, _):
    return h[0]


def long_program(folder, x):
    """Run a program that only a signal ends, and report that as a plain error."""
    script = 'trap "exit 1" INT TERM USR1; touch "$0"; while :; do sleep 0.05; done'
    subprocess.run(["sh", "-c", script, folder / f"started {x[0]}"], check=True)


def deadly_above_three_quarters(x):
    if x[0] > 0.75:
        time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.2)
    return x
