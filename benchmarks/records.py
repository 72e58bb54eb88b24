"""Results on disk: one JSON line a trial, with what is needed to repeat it."""

import json
import os
import platform
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import torch

RESULTS = Path(__file__).parent / "results"
TRIALS, ARENA = RESULTS / "trials.jsonl", RESULTS / "arena.jsonl"


def environment(device: str = "cpu", also: Sequence[str] = ()) -> dict[str, str]:
    """Describe the hardware and the versions, with those of the packages `also`."""
    packages = ("botorch_nested", "botorch", "gpytorch", "torch", "scipy", *also)
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    hardware = f"{_processor()}, {os.cpu_count()} cores"
    if device == "cuda":
        hardware += f", {torch.cuda.get_device_name()}"
    return {
        "versions": f"Python {platform.python_version()}, {versions}",
        "hardware": hardware,
        "device": device,
    }


def load(path: Path) -> list[dict]:
    """Read every complete line; a kill may have cut the last one short."""
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]


def append(path: Path, record: dict) -> None:
    """Add a line, in place of any that a kill cut short."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab+") as file:
        file.seek(0)
        file.truncate(file.read().rfind(b"\n") + 1)
        file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def report(name: str, rows: list[dict]) -> None:
    """Print a benchmark's rows, and store them in place of its last ones."""
    path = RESULTS / f"{name}.jsonl"
    path.unlink(missing_ok=True)
    rows = json.loads(json.dumps(rows), parse_float=lambda x: float(f"{float(x):.3g}"))
    print(markdown(rows))
    for row in rows:
        append(path, row | environment())


def markdown(rows: list[dict]) -> str:
    def text(value: object) -> str:
        return (
            ", ".join(map(text, value))
            if isinstance(value, list)
            else re.sub(r"(?<![\w)])-(?=\d)", "−", str(value))
        )

    keys, machine = (key for row in rows for key in row), environment()
    columns = [key for key in dict.fromkeys(keys) if key not in machine]
    lines = [
        [text(column) for column in columns],
        ["---"] * len(columns),
        *([text(row.get(c, "")) for c in columns] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
