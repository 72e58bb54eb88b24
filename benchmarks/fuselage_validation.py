"""Check the fuselage model against finer meshes, closed forms and public ANSYS runs.

Run with `python -m benchmarks.fuselage_validation`.
"""

from math import pi
from pathlib import Path
from time import perf_counter

import numpy as np
import torch
from matplotlib.figure import Figure

from botorch_nested.test_functions.fuselage import FuselageAssembly, barrel
from botorch_nested.test_functions.fuselage.assembly import (
    Assembly,
    default_assembly,
    mean_stress,
)
from botorch_nested.test_functions.fuselage.laminate import Laminate, Layer, Material
from botorch_nested.test_functions.fuselage.shell import AXIAL, HOOP, RADIAL, Shell
from botorch_nested.test_functions.fuselage.statics import (
    Supports,
    join_and_release,
    solve,
)

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "fuselage.png"

# Degrees from the bottom -> peak edge displacement in inches for 100 lbf there, from a
# linear fit to the 40 ANSYS runs in otlutz/Fuselage-Actuator-RL.
ANSYS = {
    102: 0.491,
    90: 0.459,
    78: 0.401,
    66: 0.324,
    54: 0.236,
    42: 0.149,
    30: 0.075,
    18: 0.026,
    6: 0.008,
}

# The closed forms are for thin isotropic walls. With no Poisson effect a short
# cylinder is exactly a ring; the layers are there to sample the stress in depth.
E, R, T = 1e7, 100.0, 0.2
THIN_WALL = Laminate(10 * [Layer(Material.isotropic(E, 0.0), T / 10)])
D = E * T**3 / 12
DECAY = (3 / (R * T) ** 2) ** 0.25

Comparison = dict[str, tuple[float, float]]


def pinched_ring() -> Comparison:
    """Return (model, exact) for a ring squeezed by two opposite unit line loads."""
    shell = Shell(R, THIN_WALL, np.array([0.0, 1, 2]), np.linspace(-180, 180, 73))
    load = -sum(
        shell.patch_mean(RADIAL, x, angle, length=1)
        for x in (0.5, 1.5)
        for angle in (0, 180)
    )
    on_axes = np.flatnonzero(shell.angle % 90 == 0)
    fixed = np.append(shell.dofs(on_axes, HOOP), shell.dofs(shell.end, AXIAL))
    u = solve(shell.stiffness, Supports(fixed), load[:, None])

    moment = R * (1 / pi - np.sin(_midpoints(pi / 2)) / 2)
    return {
        "pinched ring: change of diameter": (
            (load @ u).item() / 2,
            (pi / 4 - 2 / pi) * R**3 / D,
        ),
        "pinched ring: mean stress": (
            _mean_stress(shell, u),
            abs(moment).mean() * 3 / T**2,
        ),
    }


def joined_cylinders() -> Comparison:
    """Return (model, exact) for long cylinders, one an inch oversize, when joined.

    An axisymmetric wall is a beam on an elastic foundation. The jig loads the end of
    a half-infinite one, and its release loads the middle of an infinite one.
    """
    length = 10 / DECAY
    shell = Shell(R, THIN_WALL, np.linspace(0, length, 41), np.linspace(-180, 180, 9))
    supports = Supports(shell.dofs(shell.nodes(0, 0), AXIAL, HOOP))
    oversize = np.ones((len(shell.end), 1))
    parts = join_and_release(shell, supports, oversize, 0 * oversize)
    edge = shell.patch_mean(RADIAL, length, 0)
    # 1 lbf an inch around the end, element by element.
    arc = 2 * pi * R / 8
    centres = np.arange(22.5, 360, 45)
    load = arc * sum(shell.patch_mean(RADIAL, length, a, width=arc) for a in centres)
    loaded = solve(shell.stiffness, supports, load[:, None])

    xi = _midpoints(DECAY * length)
    cos, sin = np.exp(-xi) * np.cos(xi), np.exp(-xi) * np.sin(xi)
    w = np.array([(cos + sin) / 4 - cos, (cos + sin) / 4])
    curvature = DECAY**2 * np.array([(sin - cos) / 2 - 2 * sin, (sin - cos) / 2])
    hoop, axial = E * w / R, -E * THIN_WALL.heights[:, None, None] * curvature
    return {
        "cylinder with an end load: deflection": (
            (edge @ loaded).item(),
            1 / (2 * DECAY**3 * D),
        ),
        "joined cylinders: spring-back": ((edge @ parts[1]).item(), 1 / 4),
        "joined cylinders: mean stress": (
            _mean_stress(shell, np.hstack(parts)),
            np.sqrt(hoop**2 - hoop * axial + axial**2).mean(),
        ),
    }


def peak_displacements(shell: Shell) -> np.ndarray:
    """Return the model's value for each entry of the ANSYS table."""
    return 100 * barrel.edge_distance(shell, barrel.push(shell, list(ANSYS))).max(0)


def _midpoints(stop: float, n: int = 10_000) -> np.ndarray:
    return (np.arange(n) + 0.5) * stop / n


def _mean_stress(shell: Shell, u: np.ndarray) -> float:
    strains = torch.from_numpy(shell.strains(u))
    return mean_stress(strains, shell.areas, shell.laminate).mean().item()


def _print_times(problem: FuselageAssembly, X: torch.Tensor) -> None:
    start = perf_counter()
    default_assembly()
    solved = perf_counter()
    for x in X.split(1):
        problem(x)
    run = (perf_counter() - solved) / len(X)
    print(f"Set-up {solved - start:.1f} s, then {1000 * run:.1f} ms a run")


def _print_convergence(problem: FuselageAssembly, X: torch.Tensor) -> None:
    X = torch.cat([torch.zeros_like(X[:1]), problem.optimizers, X])
    print("\nMesh convergence (change: largest in stress at the random inputs)")
    print("refinement    dofs  102°, in  stress at 0  at the optimum  change")
    previous = None
    for refinement in (1, 2, 3):
        shell = barrel.make_shell(refinement)
        assembly = Assembly(shell)
        Y = assembly.residual_stress(assembly.dimensions(X[:, :10]), X[:, 10:])
        change = "" if previous is None else f"{(Y / previous - 1)[2:].abs().max():.2%}"
        print(
            f"{refinement:10} {shell.n_dofs:7} {peak_displacements(shell)[0]:9.4f} "
            f"{Y[0]:12.2f} {Y[1]:15.2f} {change:>7}"
        )
        previous = Y


def _draw(problem: FuselageAssembly, shell: Shell, peaks: np.ndarray) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(list(ANSYS), peaks, label="this model")
    left.plot(list(ANSYS), list(ANSYS.values()), "ko", label="public ANSYS model")
    left.set(
        title="100 lbf at one site",
        xlabel="site, degrees from the bottom",
        ylabel="peak edge displacement, in",
    )

    best = problem.optimizers[0]
    edges = default_assembly().edges

    def edge(part: int, forces: torch.Tensor) -> np.ndarray:
        return edges[part] @ np.concatenate([problem.inner(forces), best[10:], [1]])

    angles = shell.angle[shell.end]
    right.plot(angles, edge(0, 0 * best[:10]), "k:", label="part 1, initial")
    right.plot(angles, edge(0, best[:10]), label="part 1, optimum")
    right.plot(angles, edge(1, best[:10]), label="part 2, optimum")
    right.set(
        title="Edges before joining",
        xlabel="degrees from the bottom",
        ylabel="outward deviation, in",
        xticks=range(-180, 181, 60),
    )
    left.legend(frameon=False)
    right.legend(frameon=False)
    FIGURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURE, dpi=90)


def main() -> None:
    problem = FuselageAssembly()
    low, high = problem.bounds
    unit = torch.from_numpy(np.random.default_rng(0).random((100, problem.dim)))
    X = low + (high - low) * unit
    _print_times(problem, X)
    _print_convergence(problem, X)

    print(f"\n{'Closed forms':38} {'model':>11} {'exact':>11}   error")
    for name, (model, exact) in (pinched_ring() | joined_cylinders()).items():
        print(f"{name:38} {model:11.5g} {exact:11.5g} {model / exact - 1:+7.2%}")

    shell = barrel.make_shell()
    peaks = peak_displacements(shell)
    print("\nPeak edge displacement for 100 lbf, in\nsite   model  ANSYS  difference")
    for (angle, ansys), model in zip(ANSYS.items(), peaks, strict=True):
        print(f"{angle:3}° {model:7.4f} {ansys:6.3f} {model / ansys - 1:+11.1%}")
    _draw(problem, shell, peaks)


if __name__ == "__main__":
    main()
