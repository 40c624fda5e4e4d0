"""Bayesian analysis of counts that come in clusters."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that the command's help and the simulators never import PyMC.
_HOMES = {
    "errors": ["DataError", "DataWarning", "ExplosionError", "ReliabilityWarning"],
    "data.datasets": ["load_dataset"],
    "files.reading": ["read_counts"],
    "files.events": ["read_events"],
    "data.binning": ["bin_events"],
    "process.discrete": ["DiscreteProcess"],
    "process.urn": ["UrnProcess"],
    "process.continuous": ["ContinuousProcess"],
    "models.single": ["SENBD", "Hawkes", "NBD", "NBINGARCH"],
    "models.multi": ["MultiSENBD", "MultiHawkes"],
    "models.fit": ["Fit"],
    "models.storage": ["load"],
    "evaluation.criteria": ["waic"],
    "evaluation.leave_future_out": ["lfo"],
    "evaluation.comparison": ["compare"],
    "evaluation.checks": ["check"],
    "evaluation.forecasts": ["forecast"],
    "evaluation.backtests": ["backtest"],
    "evaluation.many": ["fit_many"],
    "evaluation.paper": ["paper_tables"],
    "reporting.prediction_plots": ["plot_fit", "plot_pit", "plot_forecast"],
    "reporting.excitation_plots": ["plot_nu", "plot_kernel", "plot_branching"],
    "reporting.verdict_plots": ["plot_check", "plot_compare"],
    "reporting.page": ["report"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
