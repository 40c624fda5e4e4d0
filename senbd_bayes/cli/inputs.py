"""Reading the counts, the edges and the future that the flags name."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from senbd_bayes.cli.files import is_bundled, locate
from senbd_bayes.cli.options import Fitting, Format, Modelling, Outlook, Selection
from senbd_bayes.data.binning import bin_events
from senbd_bayes.data.datasets import DATASETS
from senbd_bayes.data.time_index import future_index
from senbd_bayes.errors import DataError
from senbd_bayes.files.events import read_event_table
from senbd_bayes.files.loading import load_grid
from senbd_bayes.files.names import name_key
from senbd_bayes.files.reading import read_columns, read_numbers
from senbd_bayes.files.window import Window
from senbd_bayes.models.count_recipe import CountRecipe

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


def selection_options(selection: Selection) -> dict[str, Any]:
    """Return the selection as the readers' arguments."""
    where: dict[str, list[str]] = {}
    for text in selection.where or []:
        column, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"--where takes COLUMN=VALUE, such as region=North, not {text!r}.")
        where.setdefault(column.strip(), []).append(value)
    return selection.given() | ({"where": where} if where else {})


def baseline_columns(modelling: Modelling) -> list[str]:
    """Return the columns that exposure and covariates are read from."""
    return _columns(modelling.exposure, modelling.covariates)


def _columns(exposure: list[str] | None, covariates: Mapping[str, list[str]]) -> list[str]:
    return list(dict.fromkeys(chain(exposure or [], *covariates.values())))


def baseline_options(
    frame: pd.DataFrame,
    exposure: list[str] | None,
    covariates: Mapping[str, list[str]],
    series: Sequence[Any],
) -> dict[str, Any]:
    """Return `exposure` and each argument among `covariates`, from these columns of the frame.

    In the frame of a long table, each name heads a column for each series.
    """
    long = frame.columns.nlevels > 1
    options = {
        argument: _shared(frame, names) if long else frame[names]
        for argument, names in covariates.items()
    }
    if exposure and len(exposure) == 1:
        own = frame[exposure[0]]
        options["exposure"] = own.iloc[:, 0] if long and own.shape[1] == 1 else own
    elif exposure and len(exposure) == len(series) and not long:
        options["exposure"] = frame[exposure].set_axis(series, axis=1)
    elif exposure:
        raise ValueError("Give --exposure once, or once for each series of a network, in order.")
    return options


def _shared(frame: pd.DataFrame, covariates: list[str]) -> pd.DataFrame:
    for name in covariates:
        if (frame[name].max(axis=1) > frame[name].min(axis=1)).any():
            raise DataError(
                f"The covariate {name!r} differs between series, but a model's covariates are "
                "shared. Pick one series with --where, or fit each on its own with senbd batch."
            )
    return pd.DataFrame({name: frame[name].max(axis=1) for name in covariates})


def read_data(source: str, fitting: Fitting) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the counts, with a column for each series, and the baseline's arguments."""
    events, modelling = fitting.events, fitting.modelling
    options = reading_options(fitting.format) | selection_options(fitting.selection)
    if is_bundled(source):
        if default := DATASETS[source]:
            options.setdefault("count", [default])
        elif events.freq is None and events.width is None:
            events = replace(events, width=1.0)
    if events.given("events", "freq", "width"):
        return _count_events(source, replace(fitting, events=events)), {}
    events.refuse("without --events")
    with warnings.catch_warnings():
        # The model says the same.
        warnings.filterwarnings("ignore", ".*Empty counts are treated as unknown")
        counts, numbers = read_columns(
            locate(source),
            numbers=baseline_columns(modelling),
            additive=modelling.exposure or [],
            **options,
        )
    counts = pd.DataFrame(counts)
    return counts, baseline_options(
        numbers, modelling.exposure, modelling.covariates, counts.columns
    )


def read_event_data(source: str, fitting: Fitting) -> pd.DataFrame:
    """Return each event's `time`, `size` and, with --series, `series`; also outside the window."""
    selection, form, modelling = fitting.selection, fitting.format, fitting.modelling
    reason = "on a list of events"
    selection.refuse(reason, keep=("count", "where", "series", "start", "end"))
    form.refuse(reason, keep=vars(form).keys() - {"no_time"})
    modelling.refuse(
        reason, keep=vars(modelling).keys() - {"exposure", "covariate", "nu_covariate"}
    )
    options = reading_options(form) | selection_options(selection) | fitting.events.given("undated")
    size, *others = options.pop("count", [None])
    if others:
        raise ValueError("An event has one size. Give --count once, and split them with --series.")
    if fitting.events.width is not None and form.time:
        options["time"] = [form.time]  # a year stays a number, even beside its month
    window = Window(options.pop("start", None), options.pop("end", None), form.dayfirst)
    return read_event_table(locate(source), size=size, window=window, **options)


def _count_events(source: str, fitting: Fitting) -> pd.DataFrame:
    table, form = read_event_data(source, fitting), fitting.format
    window = Window(fitting.selection.start, fitting.selection.end, form.dayfirst)
    counts = bin_events(
        table["time"],
        sizes=table["size"],
        series=table.get("series"),
        **fitting.events.given("freq", "width", "partial"),
        **window.for_events(pd.Index(table["time"]), fitting.events.width, form.weeks),
    )
    return pd.DataFrame(counts)


def read_edges(path: Path, series: pd.Index) -> pd.DataFrame:
    """Read a square table with the series' names along its top and down its side."""
    grid = load_grid(path, None, None)
    header, *rows = grid.rows(grid.filled(), grid.width) or [[]]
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
    outlook: Outlook, fitting: Fitting, specs: Sequence[CountRecipe], required: bool
) -> dict[str, Any]:
    """Return the arguments of a forecast, checked against the models."""
    horizon, exposure = outlook.horizon or _HORIZON, fitting.modelling.exposure
    covariates: dict[str, list[str]] = {}
    for course in (course for spec in specs for course in spec.courses):
        for name in course.terms.covariate_names:
            names = covariates.setdefault(course.named("covariates"), [])
            names += [name] * (name not in names)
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
    counts = specs[0].record.counts
    index = future_index(counts.index, horizon)
    try:
        columns = _columns(exposure, covariates)
        options = reading_options(fitting.format) | fitting.selection.given("series")
        if getattr(counts.index, "freqstr", None) == "W-SAT":
            options.setdefault("weeks", "mmwr")
        frame = read_numbers(outlook.future, columns, **options)
        if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:  # No time column.
            if len(frame) != horizon:
                raise DataError(
                    f"With no time column it needs a row for each of the {horizon} periods, but it "
                    f"has {len(frame)}. Set --horizon to match."
                )
            frame = frame.set_axis(index)
        values = baseline_options(frame, exposure, covariates, counts.columns)
        for spec in specs:
            spec.future_values(index, {name: values.get(name) for name in spec.future_needs})
    except DataError as error:
        raise DataError(f"In --future {outlook.future}: {error}") from None
    return {"horizon": horizon, **values}
