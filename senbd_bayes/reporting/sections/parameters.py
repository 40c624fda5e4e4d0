"""Each fit's parameters."""

import numpy as np

from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.spec import MapEstimate
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.sections.parts import MOST_ROWS, Group, Parts, Text
from senbd_bayes.reporting.tables import Table
from senbd_bayes.reporting.wording import number

# Past these the second lag weighs under 0.001 of the first, and all values fit alike.
_UNMEASURABLE = {"beta": 7, "gamma": 10}
# A series that began from nothing has draws of its past as small as 1e-60.
_NO_PAST = 1e-9
_UNBOUNDED = ("K0", "L0", "beta", "gamma", "size")
MEANINGS = {
    "nu": "branching ratio ν",
    "M0": "baseline count per period",
    "M0_at_mean": "baseline at the covariates' means",
    "decay": "excitation kept each period",
    "gamma": "exponent of the kernel",
    "omega": "overdispersion: variance / mean − 1",
    "inverse_size": "overdispersion: 1 / size",
    "past": "level before the first count",
    "coef": "effect on the log baseline",
    "nu_coef": "effect on log ν",
    "drift_sd": "scale of the log baseline's drift",
    "nu_drift_sd": "scale of the drift of log ν",
    "reversion": "how the baseline's drift reverts",
    "nu_reversion": "how the drift of ν reverts",
    "branching": "offspring [target, source]",
    "K0": "baseline shape: M0 / omega",
    "L0": "count that doubles the next mean",
    "beta": "rate of decay: −log(decay)",
    "size": "negative binomial shape",
    "spread": "offspring in a neighbour of weight 1",
    "nu_network": "ν of all the series together",
    "p0": "default probability after a quiet spell",
    "rho": "default correlation, given the past",
    "next_probability": "default probability of the next period",
    "long_run_probability": "default probability in the long run",
    "long_run_correlation": "default correlation in the long run",
    "theta0": "baseline events per unit of time",
    "tau": "mean delay of the offspring",
}


for _name in ("M0", "nu", "omega", "inverse_size"):
    MEANINGS[f"{_name}_typical"] = f"{_name} of a typical series"
    MEANINGS[f"{_name}_sd"] = f"how far log {_name} differs between series"


def section(analysis: Analysis) -> Parts:
    """Give a table for each fit; of a long one, only the single numbers are unfolded."""
    yield Text("Parameters", "heading")
    mode = " The MAP is the single most probable set of values." * any(analysis.estimates.values())
    yield Text(f"The median and interval describe the whole posterior.{mode}", "note")
    for name, fit in analysis.fits.items():
        estimate, title = analysis.estimates[name], fit.model.title
        table = parameter_table(fit, estimate)
        shown: list[Table | Group] = [table]
        if len(table.rows) > MOST_ROWS:
            shared = table._replace(rows=[row for row in table.rows if "[" not in row[0]])
            shown = [shared, Group([table], "folded", f"All {len(table.rows)} parameters")]
        heading = Text(f"{name}" + f" ({title})" * (name != title), "subheading")
        notes = [Text(note, "small") for note in (estimate.notes if estimate else ())]
        yield Group([heading, *shown, *notes], "whole")


def parameter_table(fit: Fit, estimate: MapEstimate | None) -> Table:
    """Set any MAP beside the posterior of each parameter, leaving out edges that are ruled out."""
    spec, rows = fit.draws.spec, []
    for name, draws in fit.draws.named.items():
        if (name == "nu" and not draws.any()) or "time" in spec.dims(name):
            continue
        entries = draws.reshape(len(draws), -1).T
        for label, values in zip(spec.entries({name: draws[0]}), entries, strict=True):
            if (values == values[0]).all():
                if name == "branching" and not values[0]:
                    continue
                modes, cells = [""] * bool(estimate), [number(values[0]), "fixed"]
            else:
                median, lower, upper = (_value(name, v) for v in median_and_interval(values, 0.9))
                modes = [_mode(estimate, name, label)] if estimate else []
                cells = [median, lower if lower == upper else f"{lower} to {upper}"]
            rows.append([label, *modes, *cells, MEANINGS.get(name, "")])
    head = ["Parameter", *["MAP"] * bool(estimate), "Median", "90% interval", "Meaning"]
    return Table(head, rows, ends_in_words=True)


def _mode(estimate: MapEstimate, name: str, label: str) -> str:
    value = estimate.params.get(label, np.nan)
    if "nu" in estimate.at_bound and name in ("decay", "beta", "gamma"):
        return "not estimated"
    if label in estimate.at_bound:
        return "on a bound" if name in _UNBOUNDED else f"{number(round(value, 4))} (bound)"
    return _value(name, value)


def _value(name: str, value: float) -> str:
    if name == "past" and value < _NO_PAST:
        return "about 0"
    limit = _UNMEASURABLE.get(name, np.inf)
    return f"over {limit}" if value > limit else number(value)
