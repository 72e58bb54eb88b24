"""Count the picks that reach a top-five row of a two-stage table, such as FreeSolv.

The nested picks go through `botorch-nested suggest`. The CSV holds the inputs, then
one intermediate column, then the objective, which is maximised.
"""

import argparse
import contextlib
import io
import statistics
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks import records
from botorch_nested import NestedOptimizer, Stage, cli

START, STARTS, TOP, MOST_PICKS = 20, 10, 5, 100


def nested_pick(table: pd.DataFrame, seen: list[int]) -> np.ndarray:
    *inputs, intermediate, objective = table.columns
    with tempfile.TemporaryDirectory() as folder:
        table.iloc[seen].to_csv(runs := f"{folder}/runs.csv", index=False)
        table[inputs].drop(seen).to_csv(pool := f"{folder}/pool.csv", index=False)
        roles = [
            "--inputs",
            *inputs,
            "--intermediates",
            intermediate,
            "--objective",
            objective,
        ]
        options = [
            "--candidates",
            pool,
            "--maximize",
            "--noisy",
            "--n-init",
            str(START),
        ]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            cli.main(["suggest", runs, *roles, *options])
    return pd.read_csv(io.StringIO(printed.getvalue()))[inputs].to_numpy()


def one_gp_pick(table: pd.DataFrame, seen: list[int]) -> np.ndarray:
    X, y = table.to_numpy()[:, :-2], table.to_numpy()[:, -1]
    optimizer = NestedOptimizer(
        list(zip(X.min(0), X.max(0), strict=True)),
        stages=[Stage("f", range(X.shape[1]))],
        n_init=START,
        maximize=True,
        candidates=X,
        noise="learn",
    )
    optimizer.tell(X[seen], Y=y[seen])
    return optimizer.ask().numpy()


def picks_needed(
    pick: Callable[..., np.ndarray], table: pd.DataFrame, seed: int
) -> int:
    """Start from random rows outside the top ones, and pick until one is reached."""
    order = table.iloc[:, -1].to_numpy().argsort()
    seen = (
        np.random.default_rng(seed).choice(order[:-TOP], START, replace=False).tolist()
    )
    while seen[-1] not in order[-TOP:] and len(seen) < START + MOST_PICKS:
        seen.append(
            int(np.abs(table.to_numpy()[:, :-2] - pick(table, seen)).sum(-1).argmin())
        )
    return len(seen) - START


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", type=Path)
    table = pd.read_csv(parser.parse_args(arguments).csv)
    torch.set_num_threads(1)
    rows = []
    for method, pick in (("nested", nested_pick), ("one GP", one_gp_pick)):
        picks = [picks_needed(pick, table, seed) for seed in range(STARTS)]
        rows.append(
            {
                "method": method,
                "mean picks": statistics.fmean(picks),
                "standard error": statistics.stdev(picks) / STARTS**0.5,
            }
        )
    expected = (len(table) - START + 1) / (TOP + 1)
    records.report(
        "table", [*rows, {"method": "random (expected)", "mean picks": expected}]
    )


if __name__ == "__main__":
    main()
