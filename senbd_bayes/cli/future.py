"""The arguments of a forecast, from --horizon, --future and the models."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from senbd_bayes.cli.inputs import (
    baseline_options,
    column_names,
    reading_options,
    selection_options,
)
from senbd_bayes.cli.options import Fitting, Outlook
from senbd_bayes.data.time_index import future_index
from senbd_bayes.errors import DataError
from senbd_bayes.models.counts import BuiltInCountSpec
from senbd_bayes.readers.counts import read_numbers

_HORIZON = 5


def read_future(
    outlook: Outlook,
    fitting: Fitting,
    recipes: Sequence[BuiltInCountSpec],
    pool: pd.Series | None,
    required: bool,
) -> dict[str, Any]:
    """Return them, checked against the models. With no file of it, the `pool` stays as it ended."""
    horizon, modelling = outlook.horizon or _HORIZON, fitting.modelling
    covariates: dict[str, list[str]] = {}
    for course in (course for spec in recipes for course in spec.courses):
        for name in course.terms.covariate_names:
            names = covariates.setdefault(course.named("covariates"), [])
            names += [name] * (name not in names)
    values: dict[str, Any] = {} if pool is None else {"at_risk": pool.iloc[-1]}
    exposed = [spec for spec in recipes if "exposure" in spec.future_needs]
    needs_exposure = any(not _is_pool(spec, pool) for spec in exposed)
    # A panel carries on an exposure that has never changed, unless the file has a new one.
    renewed = bool(
        outlook.future and modelling.exposure and not Path(modelling.exposure[0]).is_file()
    )
    renewed &= any(spec.exposure is not None for spec in recipes)
    if not (exposed or renewed or covariates or values or modelling.at_risk):
        outlook.refuse("on a model without exposure or covariates", keep=["horizon"])
    if outlook.future is None:
        if (needs_exposure or covariates) and (required or outlook.horizon):
            raise DataError(
                "The model has exposure or covariates, so a forecast needs their values in the "
                f"next {horizon} periods. Give a file of them with --future."
            )
        # An exposure in other units must not be taken from the pool.
        return {"horizon": horizon, **({} if needs_exposure else values)}
    exposure = modelling.exposure if exposed or renewed else None
    if needs_exposure and not (exposure or modelling.at_risk):
        raise DataError(
            f"Name the column of {outlook.future} that holds the exposure with --exposure."
        )
    if modelling.exposure and all(spec.exposure is None for spec in recipes):
        raise DataError("--exposure has no effect on a fit without exposure. Leave it out.")
    if not (columns := column_names(exposure, covariates, modelling.at_risk)):
        raise DataError(f"Name the column of {outlook.future} that holds the pool with --at-risk.")
    counts = recipes[0].data.counts
    index = future_index(counts.index, horizon)
    try:
        frame = _read(outlook.future, columns, fitting, index)
        values |= baseline_options(frame, exposure, covariates, counts.columns, modelling.at_risk)
        known = {"exposure": values.get("at_risk")} | values
        for spec in recipes:
            spec.future_values(index, {name: known.get(name) for name in spec.future_needs})
    except DataError as error:
        raise DataError(f"In --future {outlook.future}: {error}") from None
    return {"horizon": horizon, **values}


def _is_pool(spec: BuiltInCountSpec, pool: pd.Series | None) -> bool:
    if pool is None or spec.exposure is None:
        return False
    return bool((spec.exposure[:, -1] == pool.iloc[-1]).all())


def _read(path: Path, columns: list[str], fitting: Fitting, index: pd.Index) -> pd.DataFrame:
    options = reading_options(fitting.format) | fitting.selection.given("series")
    if getattr(index, "freqstr", None) == "W-SAT":
        options.setdefault("weeks", "mmwr")
    try:
        frame = read_numbers(path, columns, **options)
    except DataError:
        # The file may hold the chosen rows alone, or be as long as that of the counts.
        if not (where := selection_options(fitting.selection).get("where")):
            raise
        frame = read_numbers(path, columns, where=where, **options)
    if not (isinstance(frame.index, pd.RangeIndex) and frame.index.name is None):
        return frame
    if len(frame) != len(index):
        raise DataError(
            f"With no time column it needs a row for each of the {len(index)} periods, but it has "
            f"{len(frame)}. Set --horizon to match."
        )
    return frame.set_axis(index)
