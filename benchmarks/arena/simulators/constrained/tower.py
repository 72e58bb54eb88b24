"""The classic 200-bar plane truss, with 29 sections and three load cases.

It is solved by direct stiffness, in inches, kips and pounds.
"""

from functools import cache

import numpy as np

from benchmarks.arena.chain import Bound, Chain, Link

MODULUS, ALLOWED_STRESS = 3e4, 10.0  # ksi
DENSITY = 0.283  # lb/in3
SECTIONS, BARS = 29, 200

Place = tuple[int, int]


def _bars() -> list[tuple[Place, Place, int]]:
    """Return the two ends and the section of each bar, from the top down."""
    bars = []
    for storey in range(5):
        top, middle, bottom = (1800 - 144 * (2 * storey + i) for i in range(3))
        sections = range(5 * storey + 1, 5 * storey + 6) if storey else (0, 1, 2, 4, 5)
        chord, upper_post, tie, lower_post, diagonal = sections
        for left in range(0, 960, 240):
            centre = left + 120, middle
            bars.append(((left, top), (left + 240, top), chord))
            for side in (left, left + 240):
                bars.append(((side, middle), centre, 3 if side in (0, 960) else tie))
                bars += [((side, level), centre, diagonal) for level in (top, bottom)]
        for column in range(0, 961, 240):
            bars.append(((column, top), (column, middle), upper_post))
            bars.append(((column, middle), (column, bottom), lower_post))
    bars += [((left, 360), (left + 240, 360), 26) for left in range(0, 960, 240)]
    return bars + [
        ((foot + lean, 360), (foot, 0), 27 if lean else 28)
        for foot in (240, 720)
        for lean in (-240, 0, 240)
    ]


@cache
def _structure() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the bars' sections and lengths, the matrix from the free displacements to
    their elongations, and the loads of wind and of gravity as two columns."""
    bars = _bars()
    joints = sorted({end for bar in bars for end in bar[:2]})
    spans = np.array([np.subtract(end, start) for start, end, _ in bars])
    lengths = np.hypot(*spans.T)
    elongation = np.zeros((BARS, len(joints), 2))
    for row, (start, end, _) in enumerate(bars):
        elongation[row, joints.index(end)] = spans[row] / lengths[row]
        elongation[row, joints.index(start)] = -spans[row] / lengths[row]
    across, up = np.transpose(joints)
    loads = np.zeros((len(joints), 2, 2))
    loads[across == 0, 0, 0] = 1.0
    loads[across % 240 == 0, 1, 1] = -10.0
    free, sections = up > 0, np.array([section for *_, section in bars])
    elongation = elongation[:, free].reshape(BARS, -1)
    return sections, lengths, elongation, loads[free].reshape(-1, 2)


def tower_stresses(x: np.ndarray) -> np.ndarray:
    """29 areas (in2) -> weight (lb), and 200 stresses (ksi) under each of wind, gravity
    and both."""
    sections, lengths, elongation, loads = _structure()
    areas = x[sections]
    stiffness = elongation.T * (MODULUS * areas / lengths) @ elongation
    wind, gravity = (
        MODULUS / lengths * (elongation @ np.linalg.solve(stiffness, loads)).T
    )
    return np.append(DENSITY * lengths @ areas, [wind, gravity, wind + gravity])


def tower_weight(h: np.ndarray, _: np.ndarray) -> float:
    return float(h[0])


def tower() -> Chain:
    links = [Link(tower_stresses, [(0.1, 20.0)] * SECTIONS), Link(tower_weight)]
    stresses = [Bound(1 + k, -ALLOWED_STRESS, ALLOWED_STRESS) for k in range(3 * BARS)]
    return Chain(
        links,
        minimum=25448.7981,
        constraints=stresses,
        decile=84034.9619,
        runs_per_input=6,
    )
