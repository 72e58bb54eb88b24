"""The arena's problems by name. Each imports its simulator only when it is used."""

from collections.abc import Callable
from functools import partial

from benchmarks.arena import cycles, tuned
from benchmarks.arena.chain import Chain
from benchmarks.arena.simulators import (
    devices,
    held_out,
    pipes,
    plants,
    steering,
    synthetic,
    untouched,
)
from benchmarks.arena.simulators.constrained import (
    autopilot,
    combustor,
    flywheel,
    frame,
    heatpump,
    tower,
    waterworks,
)
from benchmarks.profiles.sets import is_held_out

Problems = dict[str, Callable[[], Chain]]

TUNED: Problems = {
    "rankine": cycles.rankine,
    "fragile": cycles.fragile,
    "solar": tuned.solar,
    "kinetics": tuned.kinetics,
    "truss": tuned.truss,
}
UNTOUCHED: Problems = {
    "coating": untouched.coating,
    "suspension": untouched.suspension,
    "hydrogen": untouched.hydrogen,
}
DEVELOPMENT: Problems = {
    "anhydride": plants.anhydride,
    "servo": plants.servo,
    "heatsink": devices.heatsink,
    "tandem": devices.tandem,
}
LARGE: Problems = {
    "steering": steering.steering,
    "tower": tower.tower,
    "pipes": pipes.pipes,
    "pipes-timed": partial(pipes.pipes, timed=True),
}
HELD_OUT: Problems = {"module": held_out.module, "engine": held_out.engine}
CONSTRAINED: Problems = {
    "heatpump": heatpump.heatpump,
    "combustor": combustor.combustor,
    "flywheel": flywheel.flywheel,
    "autopilot": autopilot.autopilot,
    "waterworks": waterworks.waterworks,
    "frame": frame.frame,
}
MORE_WILD: Problems = {
    name: partial(synthetic.more_wild, name) for name in synthetic.MORE_WILD
}
RUGGED: Problems = {name: partial(synthetic.bbob, name) for name in synthetic.BBOB}
CAMELS: Problems = {
    "camel4d-exact": partial(synthetic.camel, 0.0),
    "camel4d-noisy": partial(synthetic.camel, 1e-3),
}
# The real problems that guided the model, and those that were run only to publish.
SEEN: Problems = TUNED | DEVELOPMENT
UNSEEN: Problems = UNTOUCHED | HELD_OUT
# All the real problems. Run our loop on the held-out ones only to publish results.
REAL: Problems = SEEN | LARGE | UNSEEN | CONSTRAINED
REAL_HELD_OUT: Problems = UNSEEN | {
    name: load for name, load in CONSTRAINED.items() if is_held_out(name)
}
REAL_TUNING: Problems = {
    name: load for name, load in REAL.items() if name not in REAL_HELD_OUT
}
CHAINS: Problems = {
    **REAL,
    **MORE_WILD,
    "ringdown": synthetic.ringdown,
    **RUGGED,
    **CAMELS,
}
LEAST_SQUARES = ("kinetics", *MORE_WILD, "ringdown", "pipes", "pipes-timed")
