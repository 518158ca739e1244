"""Simulate, fit and predict how posts and follows drive each other."""

import os
from typing import TYPE_CHECKING

from coevolve_torch.support.loading import load as _load

__version__ = "0.1.0"

# `deterministic=True` needs this on CUDA, and some releases of torch read it only at their first matrix product.
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")

# Names are imported on first use, so that `coevolve --help` does not wait for torch.
_HOMES = {
    "storage.export": ["to_networkx", "to_scipy", "to_temporal_data", "write_graphml"],
    "storage.folder": ["write_trace"],
    "storage.opening": ["read_trace"],
    "trace.trace": ["Trace"],
    "fitting.fit": ["fit"],
    "fitting.result": ["FitResult"],
    "fitting.build": ["build_model"],
    "models.given": ["draw_parameters", "paper_model"],
    "models.additive.model": ["Model"],
    "models.additive.terms": ["Term"],
    "models.intensities.intensity": ["Intensity"],
    "models.intensities.model": ["IntensityModel"],
    "models.loading": ["load_model"],
    "models.multiplicative.neural": ["NeuralModel"],
    "questions.actions.expect": ["Expectation", "expect"],
    "questions.actions.result": ["Seeds"],
    "questions.actions.seeds": ["best_seeds"],
    "questions.diagnostics.residuals": ["Residuals", "check_residuals"],
    "questions.diagnostics.shares": ["Explanation", "explain"],
    "questions.diagnostics.stability": ["cascade_ratio", "stationary_activity"],
    "questions.effects.comparison": ["Comparison", "compare_effects"],
    "questions.effects.goodness.result": ["Goodness"],
    "questions.effects.effects": ["effects"],
    "questions.effects.result": ["Effects"],
    "questions.forecasting.backtest": ["Backtest", "backtest"],
    "questions.forecasting.forecast": ["Forecast", "forecast"],
    "questions.forecasting.scenario": ["Scenario"],
    "questions.influence.association": ["ExposureTest", "exposure_test"],
    "questions.influence.influence": ["influence"],
    "questions.influence.result": ["ProcessInfluence", "Influence"],
    "questions.prediction.evaluate": ["evaluate"],
    "questions.prediction.evaluation": ["Evaluation"],
    "questions.prediction.predict": ["predict"],
    "questions.structure.cascades": ["Cascades", "cascades"],
    "questions.structure.networks": ["NetworkStatistics", "network_statistics"],
    "reporting.tensorboard": ["TensorBoard"],
    "questions.forecasting.waits": ["waits"],
    "reporting.report": ["Report", "report"],
    "signals.fading.kernels": ["Kernel"],
    "signals.plan": ["Plan"],
    "signals.fading.schedules": ["Schedule"],
    "signals.signal": ["Signal"],
    "simulation.simulate": ["simulate"],
    "support.errors": ["CoevolveWarning", "CoevolveError"],
}
_MODULES = {"datasets": "storage.datasets", "figures": "reporting.figures", "intensities": "models.intensities.shipped"}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

if TYPE_CHECKING:  # the same names, for editors and type checkers
    from coevolve_torch.fitting.build import build_model as build_model
    from coevolve_torch.fitting.fit import fit as fit
    from coevolve_torch.fitting.result import FitResult as FitResult
    from coevolve_torch.models.additive.model import Model as Model
    from coevolve_torch.models.additive.terms import Term as Term
    from coevolve_torch.models.given import draw_parameters as draw_parameters
    from coevolve_torch.models.given import paper_model as paper_model
    from coevolve_torch.models.intensities import shipped as intensities  # noqa: F401
    from coevolve_torch.models.intensities.intensity import Intensity as Intensity
    from coevolve_torch.models.intensities.model import IntensityModel as IntensityModel
    from coevolve_torch.models.loading import load_model as load_model
    from coevolve_torch.models.multiplicative.neural import NeuralModel as NeuralModel
    from coevolve_torch.questions.actions.expect import Expectation as Expectation
    from coevolve_torch.questions.actions.expect import expect as expect
    from coevolve_torch.questions.actions.result import Seeds as Seeds
    from coevolve_torch.questions.actions.seeds import best_seeds as best_seeds
    from coevolve_torch.questions.diagnostics.residuals import Residuals as Residuals
    from coevolve_torch.questions.diagnostics.residuals import check_residuals as check_residuals
    from coevolve_torch.questions.diagnostics.shares import Explanation as Explanation
    from coevolve_torch.questions.diagnostics.shares import explain as explain
    from coevolve_torch.questions.diagnostics.stability import cascade_ratio as cascade_ratio
    from coevolve_torch.questions.diagnostics.stability import stationary_activity as stationary_activity
    from coevolve_torch.questions.effects.comparison import Comparison as Comparison
    from coevolve_torch.questions.effects.comparison import compare_effects as compare_effects
    from coevolve_torch.questions.effects.effects import effects as effects
    from coevolve_torch.questions.effects.goodness.result import Goodness as Goodness
    from coevolve_torch.questions.effects.result import Effects as Effects
    from coevolve_torch.questions.forecasting.backtest import Backtest as Backtest
    from coevolve_torch.questions.forecasting.backtest import backtest as backtest
    from coevolve_torch.questions.forecasting.forecast import Forecast as Forecast
    from coevolve_torch.questions.forecasting.forecast import forecast as forecast
    from coevolve_torch.questions.forecasting.scenario import Scenario as Scenario
    from coevolve_torch.questions.forecasting.waits import waits as waits
    from coevolve_torch.questions.influence.association import ExposureTest as ExposureTest
    from coevolve_torch.questions.influence.association import exposure_test as exposure_test
    from coevolve_torch.questions.influence.influence import influence as influence
    from coevolve_torch.questions.influence.result import Influence as Influence
    from coevolve_torch.questions.influence.result import ProcessInfluence as ProcessInfluence
    from coevolve_torch.questions.prediction.evaluate import evaluate as evaluate
    from coevolve_torch.questions.prediction.evaluation import Evaluation as Evaluation
    from coevolve_torch.questions.prediction.predict import predict as predict
    from coevolve_torch.questions.structure.cascades import Cascades as Cascades
    from coevolve_torch.questions.structure.cascades import cascades as cascades
    from coevolve_torch.questions.structure.networks import NetworkStatistics as NetworkStatistics
    from coevolve_torch.questions.structure.networks import network_statistics as network_statistics
    from coevolve_torch.reporting import figures as figures
    from coevolve_torch.reporting.report import Report as Report
    from coevolve_torch.reporting.report import report as report
    from coevolve_torch.reporting.tensorboard import TensorBoard as TensorBoard
    from coevolve_torch.signals.fading.kernels import Kernel as Kernel
    from coevolve_torch.signals.fading.schedules import Schedule as Schedule
    from coevolve_torch.signals.plan import Plan as Plan
    from coevolve_torch.signals.signal import Signal as Signal
    from coevolve_torch.simulation.simulate import simulate as simulate
    from coevolve_torch.storage import datasets as datasets
    from coevolve_torch.storage.export import to_networkx as to_networkx
    from coevolve_torch.storage.export import to_scipy as to_scipy
    from coevolve_torch.storage.export import to_temporal_data as to_temporal_data
    from coevolve_torch.storage.export import write_graphml as write_graphml
    from coevolve_torch.storage.folder import write_trace as write_trace
    from coevolve_torch.storage.opening import read_trace as read_trace
    from coevolve_torch.support.errors import CoevolveError as CoevolveError
    from coevolve_torch.support.errors import CoevolveWarning as CoevolveWarning
    from coevolve_torch.trace.trace import Trace as Trace
else:
    __all__ = sorted([*_HOME_OF, *_MODULES])

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _load(_MODULES[name])
        if name in _HOME_OF:
            return getattr(_load(_HOME_OF[name]), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
