"""Reads the measured curves of a misfit stage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_nested.cli.config.data import DATA_KEYS, read_data
from botorch_nested.cli.config.document import NUMBER, check_keys, get, get_names
from botorch_nested.known import Misfit
from botorch_nested.programs.errors import OptionError, did_you_mean, expect, within


class Grid(NamedTuple):
    """The abscissae of an output, with NaN for their file's blanks, and their name."""

    at: Any
    name: str


def axis_name(*sources: Any) -> str:
    """Return the first name among some columns, or tables that name one."""
    names = (s.get("column", s.get("json")) if type(s) is dict else s for s in sources)
    return next((name for name in names if isinstance(name, str)), "at")


def read_misfit(
    given: Any, offered: list[str], grids: Mapping[str, Grid], here: Path
) -> tuple[Misfit, list[str]]:
    """Return a stage's misfit, and the outputs that it compares, in order.

    Args:
        given: The stage's `misfit`: the table of one curve, or a list of them.
        offered: The outputs of the stage's parents.
        grids: Those of the interpolated outputs, by name.
        here: The config's folder.
    """
    tables = given if isinstance(given, list) else [given]
    is_valid = tables and all(isinstance(table, dict) for table in tables)
    example = '{ file = "measured.csv", column = "force" }, or a list of such curves'
    expect(is_valid, "misfit", given, example)
    curves: dict[str, Misfit] = {}
    for number, table in enumerate(tables, 1):
        with within(f"misfit[{number}]" if tables[1:] else "misfit"):
            check_keys(table, (*DATA_KEYS, "sd", "of", "at"))
            names = _compared(table, offered)
            if tables[1:] and (names[1:] or names[0] in curves):
                raise OptionError("of", "give each curve one output of its own.")
            curves[names[0]] = _curve(table, [grids.get(n) for n in names], here)
    if not tables[1:]:
        return curves[names[0]], names
    # By name, so that a curve of the wrong length cannot shift the others.
    curves = {name: curves[name] for name in offered if name in curves}
    has_sd = any(curve.has_sd for curve in curves.values())
    misfit = Misfit(
        {name: curve.target for name, curve in curves.items()},
        {name: curve.sd for name, curve in curves.items()} if has_sd else None,
        at={n: pd.Index(c.at, name=c._axes[""]) for n, c in curves.items() if c._axes},
    )
    return misfit, list(curves)


def _compared(table: dict[str, Any], offered: list[str]) -> list[str]:
    if not (names := get_names(table, "of")) and len(offered) > 1:
        raise OptionError("of", f"say which of {offered} the data are, in their order.")
    for name in (name for name in names if name not in offered):
        fix = did_you_mean(name, offered)
        raise OptionError("of", f"no parent gives {name!r}. {fix}")
    return names or offered


def _curve(table: dict[str, Any], grids: Sequence[Any], here: Path) -> Misfit:
    """Read one table, given the `Grid` or None of each output that it covers."""
    source = {key: value for key, value in table.items() if key in DATA_KEYS}
    file = {k: value for k, value in source.items() if k not in ("column", "json")}

    def beside(key: str, *kinds: type, default: Any = None) -> Any:
        """Return a key's numbers, which may be in this file or in another."""
        value = get(table, key, *kinds, str, dict, default=default)
        if isinstance(value, str):
            value = {"json" if "json" in table else "column": value}
        with within(key):
            return read_data(file | value, here) if isinstance(value, dict) else value

    target, sd = read_data(source, here), beside("sd", *NUMBER)
    at, name = beside("at", list), axis_name(table.get("at"))
    if not all(grids):
        return Misfit(target, sd, at=None if at is None else pd.Index(at, name=name))
    if at is not None:
        raise OptionError("at", "the output already has one. Remove this key.")
    at = np.concatenate([grid.at for grid in grids])
    is_placed = ~np.isnan(at)
    if len(target) == len(at):  # A row without an abscissa is not simulated.
        sd = sd[is_placed] if np.shape(sd) == at.shape else sd
        target = target[is_placed]
    elif len(target) != is_placed.sum():
        raise ValueError(
            f"the file has {len(target)} values, but `at` asks for {is_placed.sum()}. "
            "Take both from the same file."
        )
    return Misfit(target, sd, at=pd.Index(at[is_placed], name=grids[0].name))
