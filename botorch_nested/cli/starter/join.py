"""Stands in for a solver that reads an input deck and writes a file of results."""

import sys
from pathlib import Path

deck = Path(sys.argv[1])
card = deck.read_text().splitlines()[-1]
gap, shim = float(card[:10]), float(card[10:20])
stress = 40 + 300 * (gap - shim) ** 2 + 100 * (shim - 0.35) ** 2
deck.with_suffix(".out").write_text(f" PEAK STRESS  {stress:.8E} MPA\n")
