"""What people ask of an emulator. Every answer carries the emulator's own uncertainty about it."""

from torchshp.analysis.calibration import Calibration, calibrate
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.functions import FunctionDraws
from torchshp.analysis.history import HistoryMatch, history_match
from torchshp.analysis.level_sets import LevelSet, level_set
from torchshp.analysis.optimisation import Optimum, optimize
from torchshp.analysis.propagation import Propagation, propagate
from torchshp.analysis.reliability import Failure, Reliability, failure_probability
from torchshp.analysis.robustness import RobustDesign, robust_design
from torchshp.analysis.sensitivity import FieldSensitivity, Sensitivity, sobol
from torchshp.analysis.shapley_effects import ShapleyEffects, shapley
from torchshp.analysis.specification import Yield, specification_yield
from torchshp.analysis.trade_off import ParetoFront, pareto
from torchshp.space.joint import Joint

__all__ = [
    "Calibration",
    "Estimate",
    "Failure",
    "FieldSensitivity",
    "FunctionDraws",
    "HistoryMatch",
    "Joint",
    "LevelSet",
    "Optimum",
    "ParetoFront",
    "Propagation",
    "Reliability",
    "RobustDesign",
    "Sensitivity",
    "ShapleyEffects",
    "Yield",
    "calibrate",
    "failure_probability",
    "history_match",
    "level_set",
    "optimize",
    "pareto",
    "propagate",
    "robust_design",
    "shapley",
    "sobol",
    "specification_yield",
]
