"""Reading the counts, the edges and the future that the flags name."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from senbd_bayes.cli.files import is_bundled, locate
from senbd_bayes.cli.options import Events, Fitting, Format, Modelling, Outlook
from senbd_bayes.cli.window import Window
from senbd_bayes.data.binning import bin_events
from senbd_bayes.data.datasets import DATASETS
from senbd_bayes.data.exposure import future_exposure
from senbd_bayes.data.time_index import future_index
from senbd_bayes.errors import DataError
from senbd_bayes.files.layout import name_key
from senbd_bayes.files.loading import load_rows
from senbd_bayes.files.reading import read_columns, read_events, read_numbers
from senbd_bayes.models.specification import Specification

_HORIZON = 5
_TRUTH = {"1": True, "true": True, "0": False, "false": False}


def reading_options(form: Format) -> dict[str, Any]:
    """Return the format as the readers' arguments."""
    options = form.given()
    if options.pop("no_time", None):
        if form.time is not None:
            raise ValueError("Give either --time or --no-time, not both.")
        options["time"] = False
    return options


def baseline_columns(modelling: Modelling) -> list[str]:
    """Return the columns that exposure and covariates are read from."""
    return list(dict.fromkeys([*(modelling.exposure or []), *(modelling.covariate or [])]))


def baseline_options(
    frame: pd.DataFrame,
    exposure: list[str] | None,
    covariates: list[str] | None,
    series: Sequence[Any],
) -> dict[str, Any]:
    """Return the arguments `exposure` and `covariates`, from these columns of the frame."""
    options = {"covariates": frame[covariates]} if covariates else {}
    if exposure and len(exposure) == 1:
        options["exposure"] = frame[exposure[0]]
    elif exposure and len(exposure) == len(series):
        options["exposure"] = frame[exposure].set_axis(series, axis=1)
    elif exposure:
        raise ValueError("Give --exposure once, or once for each series of a network, in order.")
    return options


def read_data(source: str, fitting: Fitting) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the counts, with a column for each series, and the baseline's arguments."""
    selection, events, modelling = fitting.selection, fitting.events, fitting.modelling
    window = Window(selection.start, selection.end, fitting.format.dayfirst)
    options, count = reading_options(fitting.format), selection.count
    if is_bundled(source):
        if default := DATASETS[source]:
            count = count or [default]
        elif events.freq is None and events.width is None:
            events = replace(events, width=1.0)
    if events.given():
        reason = "on a list of events"
        selection.refuse(reason, keep=("start", "end"))
        fitting.format.refuse(reason, keep=vars(fitting.format).keys() - {"no_time"})
        modelling.refuse(reason, keep=vars(modelling).keys() - {"exposure", "covariate"})
        return _count_events(locate(source), events, window, options).to_frame(), {}
    with warnings.catch_warnings():
        # The model says the same, of the periods that are used.
        warnings.filterwarnings("ignore", ".*Empty counts are treated as unknown")
        counts, numbers = read_columns(
            locate(source),
            count=count,
            numbers=baseline_columns(modelling),
            **options,
            **selection.given("absent"),
        )
    counts = window.cut(pd.DataFrame(counts))
    return counts, baseline_options(
        numbers, modelling.exposure, modelling.covariate, counts.columns
    )


def _count_events(path: Path, events: Events, window: Window, options: dict[str, Any]) -> pd.Series:
    times = read_events(path, options.pop("time", None), **options)
    ends = window.for_events(times, events.width)
    return bin_events(times, events.freq, width=events.width, **ends)


def read_edges(path: Path, series: pd.Index) -> pd.DataFrame:
    """Read a square table with the series' names along its top and down its side."""
    header, *rows = [row for row in load_rows(path, None, None)[0] if any(row)] or [[]]
    exact, loose = set(series), {name_key(name): name for name in series}
    sources, targets = (
        [name if name in exact else loose.get(name_key(name), "") for name in names]
        for names in (header[1:], [row[0] for row in rows])
    )
    if not sorted(sources) == sorted(targets) == sorted(series):
        raise DataError(
            f"{path} needs a row for each target and a column for each source, named "
            f"{', '.join(series)} in its first column and, after one corner cell, its first row."
        )
    for row in rows:
        if len(row) != len(header) or any(cell.lower() not in _TRUTH for cell in row[1:]):
            raise DataError(f"The row {row[0]!r} of {path} must hold a 0 or a 1 for each source.")
    cells = [[_TRUTH[cell.lower()] for cell in row[1:]] for row in rows]
    return pd.DataFrame(cells, index=targets, columns=sources)


def read_future(
    outlook: Outlook, fitting: Fitting, specs: Sequence[Specification], required: bool
) -> dict[str, Any]:
    """Return the arguments `horizon`, `exposure` and `covariates`, checked against the models."""
    horizon, exposure = outlook.horizon or _HORIZON, fitting.modelling.exposure
    covariates = list(dict.fromkeys(n for spec in specs for n in spec.baseline.covariate_names))
    exposed = any(spec.exposure is not None for spec in specs)
    if not (exposed or covariates):
        outlook.refuse("on a model without exposure or covariates", keep=["horizon"])
    if outlook.future is None:
        if (exposed or covariates) and (required or outlook.horizon):
            raise DataError(
                "The model has exposure or covariates, so a forecast needs their values in the "
                f"next {horizon} periods. Give a file of them with --future."
            )
        return {"horizon": horizon}
    if exposed != bool(exposure):
        raise DataError(
            f"Name the column of {outlook.future} that holds the exposure with --exposure."
            if exposed
            else "--exposure has no effect on a fit without exposure. Leave it out."
        )
    counts = specs[0].counts
    index = future_index(counts.index, horizon)
    try:
        columns = list(dict.fromkeys([*(exposure or []), *covariates]))
        frame = read_numbers(outlook.future, columns, **reading_options(fitting.format))
        if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:  # No time column.
            if len(frame) != horizon:
                raise DataError(
                    f"With no time column it needs a row for each of the {horizon} periods, but it "
                    f"has {len(frame)}. Set --horizon to match."
                )
            frame = frame.set_axis(index)
        values = baseline_options(frame, exposure, covariates, counts.columns)
        for spec in specs:
            own = values.get("exposure") if spec.exposure is not None else None
            terms = values.get("covariates") if spec.baseline.covariate_names else None
            future_exposure(own, index, spec.counts.columns, needed=spec.exposure is not None)
            spec.baseline.future(index, terms)
    except DataError as error:
        raise DataError(f"In --future {outlook.future}: {error}") from None
    return {"horizon": horizon, **values}
