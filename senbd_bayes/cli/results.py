"""Results as plain data: what --json prints, and what the text is made from."""

from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.events import EventData
from senbd_bayes.data.time_index import format_period
from senbd_bayes.evaluation.checks import Check
from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.fits.fit import Fit
from senbd_bayes.models.model import Model
from senbd_bayes.reporting.analysis import has_branching, mode_of
from senbd_bayes.verdict.excitation import Excitation

type Result = dict[str, Any]

_QUANTILES = {"median": 0.5, "lower": 0.05, "upper": 0.95}


def records(table: pd.DataFrame) -> list[Result]:
    """Return a table's rows, with its index."""
    return table.reset_index().to_dict("records")


def of_data(model: Model) -> Result:
    """Describe the counts, or the events."""
    data = model.spec.data
    if isinstance(data, EventData):
        start, end = map(format_period, data.window)
        window = {"start": start, "end": end, "unit": data.unit, "description": str(data)}
        return {"events": data.total} | window
    counts = data.counts
    return {
        "series": [str(name) for name in counts.columns],
        "periods": len(counts),
        "start": format_period(counts.index[0]),
        "end": format_period(counts.index[-1]),
        "missing": counts.isna().to_numpy().sum(),
        "history": model.spec.history_name,
        "description": model.spec.data_line,
    }


def of_posterior(fit: Fit, checked: Check | None) -> Result:
    """Give a fit's latest nu, diagnostics and check, and the drivers of any branching matrix."""
    nu = np.quantile(fit.draws.nu, list(_QUANTILES.values()))
    result = {
        "model": fit.model.title,
        "nu": dict(zip(_QUANTILES, nu, strict=True)),
        "nu_moves": "nu_t" in fit.draws.named,
        "nu_name": fit.draws.spec.nu_name,
        "prob_steady": fit.prob_steady,
        "steadiness_caveat": fit.draws.steadiness_caveat,
        "meaning": fit.draws.spec.interpret(fit.draws.named),
        "diagnostics": fit.diagnostics._asdict() | {"problems": fit.diagnostics.problems},
        "check": checked and _of_check(checked),
    }
    return result | ({"drivers": records(fit.drivers())} if has_branching(fit) else {})


def of_excitation(evidence: Excitation) -> Result:
    """Give the verdict, and each series' figures."""
    return {
        "verdict": evidence.verdict,
        "sentence": evidence.sentence,
        "series": records(evidence.table),
    }


def _of_check(checked: Check) -> Result:
    return {
        "passed": checked.passed,
        "statistics": records(checked.table),
        "tally": None if checked.tally is None else records(checked.tally),
        "exploded": checked.exploded,
        "notes": checked.sentences[len(checked.verdicts) :],
    }


def of_parameters(fit: Fit) -> Result:
    """Give each parameter's posterior beside its MAP."""
    best, summary, spec = mode_of(fit), fit.summary(), fit.draws.spec
    parameters: dict[str, Result] = {name: {} for name in summary.index}
    varying = {
        name: rows for name, rows in fit.draws.named.items() if name in fit.idata["posterior"]
    }
    for key, level in _QUANTILES.items():
        values = {name: np.quantile(rows, level, axis=0) for name, rows in varying.items()}
        for name, value in spec.entries(values).items():
            parameters[name][key] = value
    modes = best.params.to_dict() if best else {}
    for name, row in summary[["mean", "sd", "r_hat", "ess_bulk", "ess_tail"]].iterrows():
        parameters[name] |= {"map": modes.get(name, np.nan), **row}
    return {"parameters": parameters, "map": best and vars(best) | {"params": modes}}


def of_forecast(forecast: Forecast, levels: list[float]) -> Result:
    """Give each period's forecast, that of several series' sum, and the tail of the total."""
    totals = forecast.total().to_numpy()
    quantiles = np.quantile(totals, list(_QUANTILES.values()), method="inverted_cdf")
    return {
        "periods": _by_period(forecast, levels),
        "across_series": _by_period(forecast.across_series(), levels),
        "total": {"mean": totals.mean(), **dict(zip(_QUANTILES, quantiles, strict=True))},
        "risk": records(forecast.risk()),
        "share_unsteady": forecast.share_unsteady,
        "exploded": forecast.exploded,
        "capped": forecast.capped,
        "models": None if forecast.weights is None else records(forecast.risk_by_model()),
        "notes": forecast.notes,
    }


def _by_period(forecast: Forecast, levels: list[float]) -> list[Result]:
    chances = {f"{level:.15g}": np.ravel(forecast.prob_exceed(level)) for level in levels}
    return [
        row
        | {"time": format_period(row["time"])}
        | {"prob_exceed": {level: chance[position] for level, chance in chances.items()}}
        for position, row in enumerate(records(forecast.summary()))
    ]
