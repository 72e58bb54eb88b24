"""The names that the package offers."""

from botorch_nested.acquisition.analytic import LogNestedAnalyticEI, NestedAnalyticEI
from botorch_nested.acquisition.generators import (
    gen_nested_candidates,
    gen_nested_initial_conditions,
)
from botorch_nested.acquisition.monte_carlo import (
    qLogNestedExpectedImprovement,
    qNestedExpectedImprovement,
)
from botorch_nested.acquisition.quantile import (
    LogNestedQuantileImprovement,
    NestedConfidenceBound,
)
from botorch_nested.checks import ConflictingRunsWarning
from botorch_nested.graph import Stage
from botorch_nested.known import Cheap, Misfit
from botorch_nested.loop.driver import calibrate, explore, minimize, minimize_network
from botorch_nested.loop.emulator import Emulator
from botorch_nested.loop.optimizer import (
    NestedOptimizer,
    ask_together,
)
from botorch_nested.loop.outcomes import AllRunsFailedError
from botorch_nested.loop.result import OptimizationResult
from botorch_nested.models.diagnostics import gaussianity_test
from botorch_nested.models.fidelity import FidelityModel
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.nested import NestedModel
from botorch_nested.models.network import NetworkModel, fit_nested_model
from botorch_nested.numerics.first_order import FirstOrderDistribution
from botorch_nested.posteriors.nested import NestedPosterior
from botorch_nested.programs.program import Program
from botorch_nested.strategy.policies.space_filling import SearchExhaustedError
from botorch_nested.study.constraints.outputs import Constraint
from botorch_nested.study.outputs import UnreadableOutputError
from botorch_nested.study.storage import StudyFileError
from botorch_nested.study.variables.distributions import Uncertain
from botorch_nested.study.variables.kinds import Choice, Fidelity, Variable

__all__ = [
    "AllRunsFailedError",
    "Cheap",
    "Choice",
    "ConflictingRunsWarning",
    "Constraint",
    "Emulator",
    "Fidelity",
    "FidelityModel",
    "FirstOrderDistribution",
    "KrigingModel",
    "LogNestedAnalyticEI",
    "LogNestedQuantileImprovement",
    "Misfit",
    "NestedAnalyticEI",
    "NestedConfidenceBound",
    "NestedModel",
    "NestedOptimizer",
    "NestedPosterior",
    "NetworkModel",
    "OptimizationResult",
    "Program",
    "SearchExhaustedError",
    "Stage",
    "StudyFileError",
    "UnreadableOutputError",
    "Uncertain",
    "Variable",
    "ask_together",
    "calibrate",
    "explore",
    "fit_nested_model",
    "gaussianity_test",
    "gen_nested_candidates",
    "gen_nested_initial_conditions",
    "minimize",
    "minimize_network",
    "qLogNestedExpectedImprovement",
    "qNestedExpectedImprovement",
]
