"""Simulate, fit and predict how posts and follows drive each other."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names are imported on first use, so that `coevolve --help` does not wait for torch.
_HOMES = {
    "support.errors": ["CoevolveError"],
    "data.trace": ["Trace"],
    "data.reading": ["read_trace"],
    "data.folder": ["write_trace"],
    "data.export": ["to_networkx", "to_scipy", "to_temporal_data", "write_graphml"],
    "model.terms": ["Term"],
    "model.signals": ["Signal"],
    "model.kernels": ["Kernel"],
    "model.schedules": ["Schedule"],
    "likelihood.model": ["Model"],
    "likelihood.building": ["draw_parameters", "load_model", "paper_model"],
    "solvers.fitting": ["build_model", "fit"],
    "solvers.result": ["FitResult"],
    "solvers.significance": ["exposure_test"],
    "simulation.simulating": ["simulate"],
    "simulation.forecasting": ["Scenario", "forecast"],
    "evaluation.evaluating": ["Evaluation", "evaluate"],
    "evaluation.predicting": ["predict"],
    "evaluation.explaining": ["cascade_ratio", "explain", "stationary_activity"],
    "evaluation.residuals": ["check_residuals"],
    "evaluation.networks": ["network_statistics"],
    "evaluation.cascades": ["cascades"],
}
_MODULES = {"datasets": "data.datasets", "figures": "reporting.figures"}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOME_OF:
        return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
