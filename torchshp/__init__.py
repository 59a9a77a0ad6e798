"""Batched emulators of computer simulators, with honest error bars.

Names load on first use, so that importing the package does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchshp import legacy

__version__ = "0.2.0"

legacy.install()

_HOMES = {
    "AverageModel": "models.average",
    "Category": "space.kinds",
    "Discrete": "space.kinds",
    "Draws": "models.results.draws",
    "Emulator": "models.emulator",
    "Estimator": "models.estimator",
    "Fidelity": "space.kinds",
    "FieldModel": "models.field",
    "FieldPrediction": "models.results.curves",
    "FitReport": "models.results.report",
    "FitWarning": "models.results.report",
    "GPModel": "models.gp",
    "ImportanceMarginalLogLikelihood": "models.training",
    "Integer": "space.kinds",
    "ParameterUncertainty": "models.results.uncertainty",
    "Periodic": "space.kinds",
    "PointwisePrediction": "models.results.prediction",
    "Prediction": "models.results.prediction",
    "Real": "space.kinds",
    "Refittable": "models.surrogate",
    "SHPModel": "models.shp",
    "Surrogate": "models.surrogate",
    "Space": "space.space",
    "TwoFidelityModel": "models.fidelity",
    "Volatility": "models.results.draws",
    "emulate": "models.default",
    "emulate_field": "models.field",
    "Export": "exporting.writing",
    "export": "exporting.writing",
    "load": "models.saving.loading",
    "memory_budget": "numerics.memory",
    "read_runs": "tables.reading",
    "sample_prior": "models.prior",
    "write_report": "report.writing",
}
_SUBPACKAGES = ("analysis", "design", "integrations", "kernels", "plots", "problems", "studies", "validation")

__all__ = list(_HOMES)

if TYPE_CHECKING:
    from torchshp.exporting.writing import Export as Export
    from torchshp.exporting.writing import export as export
    from torchshp.models.average import AverageModel as AverageModel
    from torchshp.models.default import emulate as emulate
    from torchshp.models.emulator import Emulator as Emulator
    from torchshp.models.estimator import Estimator as Estimator
    from torchshp.models.fidelity import TwoFidelityModel as TwoFidelityModel
    from torchshp.models.field import FieldModel as FieldModel
    from torchshp.models.field import emulate_field as emulate_field
    from torchshp.models.gp import GPModel as GPModel
    from torchshp.models.prior import sample_prior as sample_prior
    from torchshp.models.results.curves import FieldPrediction as FieldPrediction
    from torchshp.models.results.draws import Draws as Draws
    from torchshp.models.results.draws import Volatility as Volatility
    from torchshp.models.results.prediction import PointwisePrediction as PointwisePrediction
    from torchshp.models.results.prediction import Prediction as Prediction
    from torchshp.models.results.report import FitReport as FitReport
    from torchshp.models.results.report import FitWarning as FitWarning
    from torchshp.models.results.uncertainty import ParameterUncertainty as ParameterUncertainty
    from torchshp.models.saving.loading import load as load
    from torchshp.models.shp import SHPModel as SHPModel
    from torchshp.models.surrogate import Refittable as Refittable
    from torchshp.models.surrogate import Surrogate as Surrogate
    from torchshp.models.training import ImportanceMarginalLogLikelihood as ImportanceMarginalLogLikelihood
    from torchshp.numerics.memory import memory_budget as memory_budget
    from torchshp.report.writing import write_report as write_report
    from torchshp.space.kinds import Category as Category
    from torchshp.space.kinds import Discrete as Discrete
    from torchshp.space.kinds import Fidelity as Fidelity
    from torchshp.space.kinds import Integer as Integer
    from torchshp.space.kinds import Periodic as Periodic
    from torchshp.space.kinds import Real as Real
    from torchshp.space.space import Space as Space
    from torchshp.tables.reading import read_runs as read_runs


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"torchshp.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return import_module(f"torchshp.{name}")
    raise AttributeError(f"module 'torchshp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBPACKAGES, "__version__"])
