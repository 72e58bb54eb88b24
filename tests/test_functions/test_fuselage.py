import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

pytest.importorskip("skfem")

from benchmarks import fuselage_validation as validation
from botorch_nested.test_functions.fuselage import FuselageAssembly, assembly, barrel
from botorch_nested.test_functions.fuselage.laminate import Laminate, Layer, Material
from botorch_nested.test_functions.fuselage.shell import (
    AXIAL,
    AXIAL_TILT,
    FIELDS,
    HOOP,
    HOOP_TILT,
    RADIAL,
)
from botorch_nested.test_functions.fuselage.statics import join_and_release


@pytest.fixture(scope="module")
def shell():
    return barrel.make_shell()


@pytest.fixture(scope="module")
def problem():
    return FuselageAssembly()


@pytest.fixture
def X(problem):
    low, high = problem.bounds
    return low + (high - low) * torch.from_numpy(
        np.random.default_rng(0).random((12, 15))
    )


def edge_rms(shell, values):
    """Root mean square around the edge, whose nodes are unevenly spaced."""
    angles = shell.angle[shell.end]
    return np.interp(np.arange(360), angles, values**2, period=360).mean() ** 0.5


@pytest.mark.parametrize("angle", [0, 30, -45, 90])
def test_ply_has_the_off_axis_modulus(angle):
    m = barrel.CARBON
    c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    hoop = c**4 / m.e1 + s**4 / m.e2 + (c * s) ** 2 * (1 / m.g12 - 2 * m.nu12 / m.e1)
    compliance = np.linalg.inv(Layer(m, 1.0, angle).stiffness())
    assert compliance[1, 1] / hoop == pytest.approx(1)


def test_two_layer_strip_matches_the_transformed_section():
    # Moduli 1 and 3 in unit layers: EA = 4, the neutral axis is 1/4 outside the
    # middle, and EI about it is (1 + 3) / 12 + 1 (3/4)^2 + 3 (1/4)^2.
    wall = Laminate([Layer(Material.isotropic(e, 0.0), 1.0) for e in (1.0, 3.0)])
    (a, b), (_, d) = wall.stiffness()[np.ix_([0, 3], [0, 3])]
    assert (a, b / a, d - b**2 / a) == pytest.approx((4, 1 / 4, 13 / 12))


def test_mean_stress_is_von_mises_in_the_plies_alone():
    ply = Layer(Material.isotropic(2.0, 0.0), 1.0)
    wall = Laminate([ply, Layer(barrel.CORE, 5.0), ply])
    strains = torch.zeros(2, 8, dtype=torch.float64)
    strains[0, :3] = torch.tensor([1.0, 2.0, 3.0])  # stresses 2, 4 and 3
    strains[1, 3] = 1.0  # stresses of 6 at 3 from the mid-surface
    mean = assembly.mean_stress(strains, np.array([1.0, 3.0]), wall)
    assert mean.item() == pytest.approx(((4 - 8 + 16 + 3 * 9) ** 0.5 + 3 * 6) / 4)


def test_rigid_rotation_strains_nothing(shell):
    cos, sin = np.cos(np.radians(shell.angle)), np.sin(np.radians(shell.angle))
    pitch = np.zeros((len(FIELDS), len(shell.x)))
    pitch[AXIAL], pitch[AXIAL_TILT] = -shell.radius * cos, -cos
    pitch[HOOP], pitch[RADIAL] = -shell.x * sin, shell.x * cos
    strains = abs(shell.strains(pitch.reshape(-1, 1))[0])
    # The terms that must cancel are of order 1, and 1 / radius in the curvatures.
    strains[:, 3:6] *= shell.radius
    assert strains.max() < 1e-3


@pytest.mark.parametrize("case", [validation.pinched_ring, validation.joined_cylinders])
def test_closed_forms(case):
    for name, (model, exact) in case().items():
        assert model == pytest.approx(exact, rel=0.01), name


def test_ansys_table_and_mesh_convergence(shell):
    peaks = validation.peak_displacements(shell)[:6]
    assert peaks == pytest.approx(list(validation.ANSYS.values())[:6], rel=0.25)
    finer = validation.peak_displacements(barrel.make_shell(2))[:6]
    assert peaks == pytest.approx(finer, rel=0.01)


def test_fixtures_hold(shell):
    u = barrel.push(shell, [78])[:, 0]
    fields, angle = u.reshape(len(FIELDS), -1), np.radians(shell.angle)
    upward = fields[HOOP] * np.sin(angle) - fields[RADIAL] * np.cos(angle)
    sliding = shell.nodes(186, 198, 10)
    assert abs(upward[sliding]).max() < 1e-9 * abs(fields[HOOP, sliding]).min()
    assert not fields[:, shell.nodes(90, 102, 10)].any()
    assert not fields[AXIAL, shell.nodes(190, 194)].any()
    foot = shell.patch_mean(AXIAL, 276, -90, barrel.FOOT, barrel.FOOT)
    assert abs(foot @ u) < 1e-9 * abs(fields[AXIAL]).max()


def test_a_direct_join_balances_and_matches_the_superposed_one(shell, problem, X):
    h, x = problem.inner(X[0, :10]), X[0, 10:]
    edges = assembly.default_assembly().edges @ np.concatenate([h, x, [1]])
    parts = join_and_release(shell, barrel.cradle(shell), *edges[..., None])

    radial = shell.dofs(shell.end, RADIAL)
    first, second = (e + u[radial, 0] for e, u in zip(edges, parts, strict=True))
    assert first == pytest.approx(second, abs=1e-9)

    # With the jig gone, each end is loaded only by the other, which is mirrored.
    first, second = (shell.stiffness @ u for u in parts)
    signs = {AXIAL: 1, AXIAL_TILT: 1, HOOP: -1, RADIAL: -1, HOOP_TILT: -1}
    for field, sign in signs.items():
        end = shell.dofs(shell.end, field)
        assert abs(first - sign * second)[end].max() < 1e-7 * abs(first[radial]).max()

    strains = torch.from_numpy(shell.strains(np.hstack(parts)))
    direct = assembly.mean_stress(strains, shell.areas, barrel.WALL).mean()
    assert_close(problem.outer(h, x), direct)


def test_rebuilt_edges(shell, problem, X):
    edges, forces = assembly.default_assembly().edges, X[0, :10]
    h, x = problem.inner(forces), X[0, 10:]
    rebuilt = edges @ np.concatenate([h, x, [1]])
    angles = list(shell.angle[shell.end] % 360)
    at_stations = rebuilt[:, [angles.index(a) for a in assembly.STATIONS]]
    assert at_stations == pytest.approx(np.stack([h, x]))

    # Five dimensions keep nearly all that the ten forces do to the edge.
    moved = barrel.push(shell, assembly.ACTUATORS)[shell.dofs(shell.end, RADIAL)]
    moved = moved @ forces.numpy()
    initial = edges[0] @ np.concatenate([problem.inner(0 * forces), x, [1]])
    assert edge_rms(shell, initial + moved - rebuilt[0]) < 0.05 * edge_rms(shell, moved)


def test_initial_deviation_has_the_published_size(shell, problem):
    pushed = barrel.push(shell, assembly.STATIONS)
    gauges = np.array([shell.patch_mean(RADIAL, 288, a) for a in assembly.STATIONS])
    h = problem.inner(torch.zeros(10, dtype=torch.float64)).numpy()
    distance = barrel.edge_distance(shell, pushed @ np.linalg.solve(gauges @ pushed, h))
    assert edge_rms(shell, distance) == pytest.approx(0.8, abs=0.05)
    assert distance.max() == pytest.approx(1.2, abs=0.05)


def test_optimal_value_is_the_global_minimum(problem):
    best = problem.optimizers.clone().requires_grad_()
    value = problem(best)
    (gradient,) = torch.autograd.grad(value, best)
    assert value.item() == pytest.approx(problem.optimal_value, rel=1e-7)
    # A convex function lies above its tangent plane, which bounds it over the box.
    drop = (gradient * (best - problem.bounds)).amax(0).sum()
    assert drop.item() < 1e-4 * problem.optimal_value


def test_objective_is_convex(problem, X):
    a, b = X.chunk(2)
    assert (problem((a + b) / 2) < (problem(a) + problem(b)) / 2).all()


def test_batches_and_dtypes(problem, X):
    H, Y = problem.run(X.reshape(3, 4, 15))
    assert (H.shape, Y.shape) == ((3, 4, 5), (3, 4, 1))
    singly = [problem.outer(problem.inner(x[:10]), x[10:]) for x in X]
    assert_close(Y.flatten(), torch.stack(singly))
    assert_close(problem.outer(H[0, 0], X[:, 10:])[0], singly[0])
    assert problem.outer(H[:0], H[:0]).shape == (0, 4)
    single = problem.outer(problem.inner(X[:, :10].float()), X[:, 10:].float())
    assert_close(single, Y.flatten().float(), rtol=1e-4, atol=0)


def test_outputs_stay_on_the_device(problem, X):
    X = X.to("meta")
    assert problem.outer(problem.inner(X[:, :10]), X[:, 10:]).device == X.device


def test_bad_inputs_are_refused(problem, X):
    with pytest.raises(ValueError, match=r"x must be \.\.\. x 10"):
        problem.inner(X)
    with pytest.raises(ValueError, match=r"h must be \.\.\. x 5"):
        problem.outer(X[:, :1], X[:, 10:])
    with pytest.raises(TypeError, match="floating point"):
        problem.inner(X[:, :10].long())


def test_set_up_is_lazy_shared_and_left_out_of_pickles(problem, X, monkeypatch):
    Y = problem(X)
    monkeypatch.setattr(assembly, "Assembly", None)
    pickled = pickle.dumps(problem)
    assert len(pickled) < 10_000
    assert_close(pickle.loads(pickled)(X), Y)

    monkeypatch.setattr(
        "botorch_nested.test_functions.fuselage.problem.default_assembly", None
    )
    assert FuselageAssembly().inner_dims == list(range(10))


def test_import_without_scikit_fem_names_the_extra():
    code = (
        "import sys; sys.modules['skfem'] = None\n"
        "import botorch_nested.test_functions; print('imported')\n"
        "import botorch_nested.test_functions.fuselage"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    )
    assert "imported" in result.stdout
    assert "'fuselage' extra" in result.stderr
