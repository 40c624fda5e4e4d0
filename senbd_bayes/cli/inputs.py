"""Reading the counts or the events that the flags name."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from senbd_bayes.cli.files import is_bundled, locate
from senbd_bayes.cli.options import Fitting, Format, Modelling, Selection
from senbd_bayes.cli.series_tables import read_sizes
from senbd_bayes.data.binning import bin_events
from senbd_bayes.data.datasets import DATASETS
from senbd_bayes.errors import DataError
from senbd_bayes.readers.counts import read_columns
from senbd_bayes.readers.events import read_event_table
from senbd_bayes.readers.times import Window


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
    """Return the columns that the exposure, the pool and covariates are read from."""
    return column_names(modelling.exposure, modelling.covariates, modelling.at_risk)


def column_names(
    exposure: list[str] | None, covariates: Mapping[str, list[str]], at_risk: str | None
) -> list[str]:
    """Return each of these columns once."""
    return list(dict.fromkeys(chain(exposure or [], filter(None, [at_risk]), *covariates.values())))


def baseline_options(
    frame: pd.DataFrame,
    exposure: list[str] | None,
    covariates: Mapping[str, list[str]],
    series: Sequence[Any],
    at_risk: str | None = None,
) -> dict[str, Any]:
    """Return `exposure`, `at_risk` and each argument among `covariates`, from the frame.

    In the frame of a long table, each name heads a column for each series.
    """
    long = frame.columns.nlevels > 1
    options = {
        argument: _shared(frame, names) if long else frame[names]
        for argument, names in covariates.items()
    }

    def column(name: str) -> Any:
        return frame[name].iloc[:, 0] if long and frame[name].shape[1] == 1 else frame[name]

    if at_risk:
        options["at_risk"] = column(at_risk)
    if exposure and len(exposure) == 1:
        options["exposure"] = column(exposure[0])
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


def _named_by_location(selection: Selection) -> Selection:
    """Let the one location that --where picks name the series, as the hubs' tables need.

    The name comes from the file, since ``location=6`` also picks the rows of ``06``.
    """
    if selection.series or len(selection.count or []) > 1:
        return selection
    for column, values in selection_options(selection).get("where", {}).items():
        if column.lower() == "location" and len(values) == 1:
            return replace(selection, series=[column])
    return selection


def read_data(source: str, fitting: Fitting, panel: bool) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the counts, with a column for each series, and the baseline's arguments.

    A `panel` takes every column by default, and its exposure may be a file.
    """
    sizes, *others = map(Path, fitting.modelling.exposure or [""])
    if panel and sizes.is_file() and not others:
        plain = replace(fitting, modelling=replace(fitting.modelling, exposure=None))
        counts, options = read_data(source, plain, panel)
        return counts, options | {"exposure": read_sizes(sizes, counts.columns)}
    if not panel:
        fitting = replace(fitting, selection=_named_by_location(fitting.selection))
    events, modelling = fitting.events, fitting.modelling
    options = reading_options(fitting.format) | selection_options(fitting.selection)
    if events.unit:
        raise ValueError("--unit is for a model of event times, such as --model continuous-hawkes.")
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
            additive=column_names(modelling.exposure, {}, modelling.at_risk),
            every=panel,
            **options,
        )
    counts = pd.DataFrame(counts)
    return counts, baseline_options(
        numbers, modelling.exposure, modelling.covariates, counts.columns, modelling.at_risk
    )


def _read_events(source: str, fitting: Fitting) -> pd.DataFrame:
    """Return each event's `time`, `size` and, with --series, `series`; also outside the window."""
    selection, form, modelling = fitting.selection, fitting.format, fitting.modelling
    reason = "on a list of events"
    selection.refuse(reason, keep=("count", "where", "series", "start", "end"))
    form.refuse(reason, keep=vars(form).keys() - {"no_time"})
    modelling.refuse(
        reason, keep=vars(modelling).keys() - {"exposure", "at_risk", "covariate", "nu_covariate"}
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
    table, form = _read_events(source, fitting), fitting.format
    window = Window(fitting.selection.start, fitting.selection.end, form.dayfirst)
    counts = bin_events(
        table["time"],
        sizes=table["size"],
        series=table.get("series"),
        **fitting.events.given("freq", "width", "partial"),
        **window.for_events(pd.Index(table["time"]), fitting.events.width, form.weeks),
    )
    return pd.DataFrame(counts)


def read_times(source: str, fitting: Fitting) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a table of events, and the window and the unit as the models' arguments."""
    reason = "on a model of event times"
    fitting.events.refuse(reason, keep=("events", "undated", "unit"))
    fitting.modelling.refuse(reason, keep=("model", "priors", "fix"))
    fitting.network.refuse(reason)
    if is_bundled(source) and DATASETS[source]:
        raise DataError(f"{source} holds counts, not event times. Choose a model of counts.")
    table, form = _read_events(source, fitting), fitting.format
    window = Window(fitting.selection.start, fitting.selection.end, form.dayfirst)
    ends = window.for_events(pd.Index(table["time"]), None, form.weeks)
    return table, ends | fitting.events.given("unit")
