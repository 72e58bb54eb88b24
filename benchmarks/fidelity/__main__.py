import sys

from benchmarks.fidelity import suite
from benchmarks.goals.trials import main

main(["fidelity", *sys.argv[1:]], {"fidelity": suite})
