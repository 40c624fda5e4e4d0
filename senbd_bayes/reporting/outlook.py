"""The forecast of a report: a mixture of every model that has the future values it needs."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.evaluation.forecasts import forecast
from senbd_bayes.fits.fit import Fit
from senbd_bayes.reporting.wording import listing, number, quoted

LEVEL = 0.99


class Outlook(NamedTuple):
    """The forecast, if any model can give one; whose it is; and sentences on what it assumes."""

    ahead: Forecast | None
    whose: str
    notes: list[str]


def look_ahead(
    fits: Mapping[str, Fit],
    comparison: pd.DataFrame,
    horizon: Any,
    future: Mapping[str, Any],
    seed: int,
) -> Outlook:
    """Forecast from the fits, best first; from the first alone if they have no weights."""
    given = {name: values for name, values in future.items() if values is not None}
    known = {*given, *["exposure"] * ("at_risk" in given)}
    needs = {name: fit.draws.spec.future_needs for name, fit in fits.items()}
    lacking = {name: [need for need in needs[name] if need not in known] for name in fits}
    notes = [_left_out(name, wanted) for name, wanted in lacking.items() if wanted]
    able = [name for name in fits if not lacking[name]]
    if not able:
        return Outlook(None, "", notes)
    able = [name for name in able if not np.isnan(comparison.loc[name, "elpd_diff"])] or able[:1]
    # The user cannot know which models can forecast, so values meant for another are passed over.
    for_others = {need for name in fits for need in needs[name]} - {"at_risk"}
    for_others -= {need for name in able for need in needs[name]}
    given = {name: values for name, values in given.items() if name not in for_others}
    chosen: Any = fits[able[0]]
    if able[1:]:
        chosen = {name: fits[name] for name in able}
        whole = len(able) == comparison["elpd_diff"].count()
        given["weights"] = comparison if whole else None
        notes += ["The others are weighed anew, by leave-one-out."] * (not whole)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The page prints the same notes.
        ahead = forecast(chosen, horizon, **given, random_seed=seed)
    whose = "the mixture of the models" if able[1:] else quoted(able[0])
    return Outlook(ahead, whose, held_pool(ahead, fits) + notes)


def _left_out(name: str, lacking: list[str]) -> str:
    words = {"future": "inputs (future=)", "at_risk": "pool (at_risk)"}
    wanted = listing(words.get(need, need) for need in lacking)
    return f"{quoted(name)} needs the future {wanted}, which was not given, so it is left out."


def held_pool(ahead: Forecast, fits: Mapping[str, Fit]) -> list[str]:
    """Say so if the pool only carries on the last fitted one."""
    if ahead.at_risk is None:
        return []
    pool = pd.DataFrame(ahead.at_risk).to_numpy()
    for fit in fits.values():
        fitted = fit.draws.count_spec.exposure
        if fitted is not None and np.all(pool == fitted[:, -1]):
            return [f"The pool is held at its last size, {number(pool[0].sum(), ',.0f')}."]
    return []
