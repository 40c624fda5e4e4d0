"""Reading the files that the flags name: counts, events, and tables about the series."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from senbd_bayes.cli.options import Arguments, Fitting, Format, Selection
from senbd_bayes.data.binning import bin_events
from senbd_bayes.data.datasets import DATASETS, dataset_path
from senbd_bayes.data.storage import is_netcdf
from senbd_bayes.errors import DataError, Message, collect_notices, listing, notify
from senbd_bayes.readers.cells import name_key
from senbd_bayes.readers.counts import read_columns
from senbd_bayes.readers.events import read_event_table
from senbd_bayes.readers.files import load_grid
from senbd_bayes.readers.times import Window

_TRUTH = {"1": True, "true": True, "0": False, "false": False}
# The code of the reader's notice of missing counts, which the model would repeat.
_MISSING_COUNTS = "empty_counts_in_file"


class ModelInput(NamedTuple):
    """Counts or events, and the arguments of a model that were read with them."""

    table: pd.DataFrame
    arguments: Arguments


# Finding a file.


def locate(source: str) -> Path:
    """Return the file that a command's argument stands for."""
    if _is_bundled(source):
        return dataset_path(source)
    path = Path("/dev/stdin" if source == "-" else os.path.expanduser(source))
    if not path.exists():
        raise DataError(
            Message(
                "no_such_source",
                "There is no file {source!r}.",
                "Check the path, or name a bundled data set: {names}.",
                source=source,
                names=", ".join(DATASETS),
            )
        )
    return path


def _is_bundled(source: str) -> bool:
    """Return whether a name stands for a bundled data set; a file of that name comes first."""
    return source in DATASETS and not os.path.isfile(source)


def is_fit(path: Path) -> bool:
    """Return whether a path is a saved fit, without using up the start of a pipe."""
    return path.is_file() and is_netcdf(path)


# Counts.


def read_data(source: str, fitting: Fitting, panel: bool) -> ModelInput:
    """Return the counts, with a column for each series, and their exposure and covariates.

    A `panel` takes every column by default, and its exposure may be a file.
    """
    if not panel:
        named = replace(fitting, selection=_named_by_location(fitting.selection))
        return _read_counts(source, named, every=False)
    exposure = fitting.modelling.exposure or []
    if len(exposure) == 1 and Path(exposure[0]).is_file():
        plain = replace(fitting, modelling=replace(fitting.modelling, exposure=None))
        counts, arguments = _read_counts(source, plain, every=True)
        sizes = _read_sizes(Path(exposure[0]), counts.columns)
        return ModelInput(counts, arguments | {"exposure": sizes})
    return _read_counts(source, fitting, every=True)


def _named_by_location(selection: Selection) -> Selection:
    """Let the one location that --where picks name the series, as the hubs' tables need.

    The name comes from the file, since ``location=6`` also picks the rows of ``06``.
    """
    if selection.series or len(selection.count or []) > 1:
        return selection
    for column, values in where_conditions(selection).items():
        if column.lower() == "location" and len(values) == 1:
            return replace(selection, series=[column])
    return selection


def _read_counts(source: str, fitting: Fitting, every: bool) -> ModelInput:
    """Read a table of counts, by default of one column or of `every` one; or count events."""
    events, modelling = fitting.events, fitting.modelling
    options = reader_arguments(fitting.format, fitting.selection)
    if events.unit:
        raise ValueError(
            Message(
                "unit_flag_on_counts",
                "--unit is for a model of event times, such as --model continuous-hawkes.",
            )
        )
    if _is_bundled(source):
        if default := DATASETS[source]:
            options.setdefault("count", [default])
        elif events.freq is None and events.width is None:
            events = replace(events, width=1.0)
    if events.given("events", "freq", "width"):
        return ModelInput(_count_events(source, replace(fitting, events=events)), {})
    events.refuse("without --events")
    with _without_notice(_MISSING_COUNTS):
        counts, numbers = read_columns(
            locate(source),
            numbers=column_names(modelling.exposure, modelling.covariates, modelling.at_risk),
            additive=column_names(modelling.exposure, {}, modelling.at_risk),
            every=every,
            **options,
        )
    counts = pd.DataFrame(counts)
    arguments = baseline_arguments(
        numbers, modelling.exposure, modelling.covariates, counts.columns, modelling.at_risk
    )
    return ModelInput(counts, arguments)


@contextmanager
def _without_notice(code: str) -> Iterator[None]:
    """Hold back the notices of a block, and then issue all but those with this code."""
    notices: list[Message] = []
    try:
        with collect_notices() as notices:
            yield
    finally:  # They may explain an error.
        for notice in notices:
            if notice.code != code:
                notify(notice)


# Flags as the library's arguments.


def reader_arguments(form: Format, selection: Selection | None = None) -> Arguments:
    """Return a file's format, and any selection from it, as the readers' arguments."""
    arguments = form.given()
    if arguments.pop("no_time", None):
        if form.time is not None:
            raise ValueError(
                Message("time_and_no_time_flags", "Give either --time or --no-time, not both.")
            )
        arguments["time"] = False
    if selection is not None:
        arguments |= selection.given()
        if selection.where:
            arguments["where"] = where_conditions(selection)
    return arguments


def where_conditions(selection: Selection) -> dict[str, list[str]]:
    """Return the values that --where keeps, by column."""
    conditions: dict[str, list[str]] = {}
    for text in selection.where or []:
        column, equals, value = text.partition("=")
        if not equals:
            raise ValueError(
                Message(
                    "malformed_where_flag",
                    "--where takes COLUMN=VALUE, such as region=North, not {text!r}.",
                    text=text,
                )
            )
        conditions.setdefault(column.strip(), []).append(value)
    return conditions


def column_names(
    exposure: list[str] | None, covariates: Mapping[str, list[str]], at_risk: str | None
) -> list[str]:
    """Return the columns that hold the exposure, the pool and the covariates, each once."""
    columns = list(exposure or [])
    if at_risk:
        columns.append(at_risk)
    for names in covariates.values():
        columns += names
    return list(dict.fromkeys(columns))


def baseline_arguments(
    frame: pd.DataFrame,
    exposure: list[str] | None,
    covariates: Mapping[str, list[str]],
    series: Sequence[Hashable],
    at_risk: str | None = None,
) -> Arguments:
    """Return `exposure`, `at_risk` and each argument among `covariates`, from the frame.

    In the frame of a long table, each name heads a column for each series.
    """
    long = frame.columns.nlevels > 1

    def column(name: str) -> pd.Series | pd.DataFrame:
        values = frame[name]
        return values.iloc[:, 0] if long and values.shape[1] == 1 else values

    arguments = {
        argument: _shared_covariates(frame, names) if long else frame[names]
        for argument, names in covariates.items()
    }
    if at_risk:
        arguments["at_risk"] = column(at_risk)
    if not exposure:
        return arguments
    if len(exposure) == 1:
        arguments["exposure"] = column(exposure[0])
    elif len(exposure) == len(series) and not long:
        arguments["exposure"] = frame[exposure].set_axis(series, axis=1)
    else:
        raise ValueError(
            Message(
                "number_of_exposure_flags",
                "Give --exposure once, or once for each series of a network, in order.",
            )
        )
    return arguments


def _shared_covariates(frame: pd.DataFrame, covariates: list[str]) -> pd.DataFrame:
    """Return one column for each covariate of a long table, where all the series must agree."""
    for name in covariates:
        if (frame[name].max(axis=1) > frame[name].min(axis=1)).any():
            raise DataError(
                Message(
                    "covariate_column_differs_by_series",
                    "The covariate {name!r} differs between series, but a model's covariates are "
                    "shared.",
                    "Pick one series with --where, or fit each on its own with senbd batch.",
                    name=name,
                )
            )
    return pd.DataFrame({name: frame[name].max(axis=1) for name in covariates})


# Events.


def read_times(source: str, fitting: Fitting) -> ModelInput:
    """Return a table of events, and the window and the unit as the models' arguments."""
    reason = "on a model of event times"
    fitting.events.refuse(reason, keep=("events", "undated", "unit"))
    fitting.modelling.refuse(reason, keep=("model", "priors", "fix"))
    fitting.network.refuse(reason)
    if _is_bundled(source) and DATASETS[source]:
        raise DataError(
            Message(
                "bundled_counts_as_events",
                "{source} holds counts, not event times.",
                "Choose a model of counts.",
                source=source,
            )
        )
    table = _read_events(source, fitting)
    return ModelInput(table, _start_and_end(table, fitting) | fitting.events.given("unit"))


def _count_events(source: str, fitting: Fitting) -> pd.DataFrame:
    """Return the number of events in each period, with a column for each series."""
    table = _read_events(source, fitting)
    counts = bin_events(
        table["time"],
        sizes=table["size"],
        series=table.get("series"),
        **fitting.events.given("freq", "width", "partial"),
        **_start_and_end(table, fitting),
    )
    return pd.DataFrame(counts)


def _read_events(source: str, fitting: Fitting) -> pd.DataFrame:
    """Return each event's `time`, `size` and, with --series, `series`; also outside the window."""
    selection, form, modelling = fitting.selection, fitting.format, fitting.modelling
    reason = "on a list of events"
    selection.refuse(reason, keep=("count", "where", "series", "start", "end"))
    form.refuse(reason, keep=vars(form).keys() - {"no_time"})
    modelling.refuse(
        reason, keep=vars(modelling).keys() - {"exposure", "at_risk", "covariate", "nu_covariate"}
    )
    rows = replace(selection, count=None, start=None, end=None)
    options = reader_arguments(form, rows) | fitting.events.given("undated")
    sizes = selection.count or []
    if len(sizes) > 1:
        raise ValueError(
            Message(
                "several_size_flags",
                "An event has one size.",
                "Give --count once, and split them with --series.",
            )
        )
    if fitting.events.width is not None and form.time:
        options["time"] = [form.time]  # A year stays a number, even beside its month.
    size = sizes[0] if sizes else None
    return read_event_table(locate(source), size=size, window=_window(fitting), **options)


def _window(fitting: Fitting) -> Window:
    return Window(fitting.selection.start, fitting.selection.end, fitting.format.dayfirst)


def _start_and_end(events: pd.DataFrame, fitting: Fitting) -> Arguments:
    """Return --start and --end as times of the same kind as the events'."""
    times = pd.Index(events["time"])
    return _window(fitting).for_events(times, fitting.events.width, fitting.format.weeks)


# The small files that say something of each series, or of each pair of them.


def read_series_table(path: Path, series: pd.Index) -> pd.DataFrame:
    """Return the text of a table whose first row and first column label it.

    A label that is a loose spelling of a series' name becomes that name.
    """
    grid = load_grid(path, None, None)
    header, *rows = grid.rows(grid.filled(), grid.width) or [[]]
    for row in rows:
        if len(row) != len(header):
            raise DataError(
                Message(
                    "series_table_row_ragged",
                    "The row {row!r} of {path} must have a cell under each heading.",
                    row=row[0],
                    path=path,
                )
            )
    exact = set(series)
    loose = {name_key(str(name)): name for name in series}

    def matched(label: str) -> Hashable:
        return label if label in exact else loose.get(name_key(label), label)

    index = [matched(row[0]) for row in rows]
    columns = [matched(label) for label in header[1:]]
    return pd.DataFrame([row[1:] for row in rows], index, columns, dtype=object)


def read_edges(path: Path, series: pd.Index) -> pd.DataFrame:
    """Read a square table of 0 and 1, with the series' names along its top and down its side."""
    cells = read_series_table(path, series)
    if not sorted(cells.columns) == sorted(cells.index) == sorted(series):
        raise DataError(
            Message(
                "edges_file_mislabelled",
                "{path} needs a row for each target and a column for each source, named {names} "
                "in its first column and, after one corner cell, its first row.",
                path=path,
                names=", ".join(series),
            )
        )
    for name, row in cells.iterrows():
        if any(cell.lower() not in _TRUTH for cell in row):
            raise DataError(
                Message(
                    "edges_file_not_binary",
                    "The row {row!r} of {path} must hold a 0 or a 1 for each source.",
                    row=name,
                    path=path,
                )
            )
    return cells.map(lambda cell: _TRUTH[cell.lower()])


def _read_sizes(path: Path, series: pd.Index) -> pd.Series:
    """Read each series' exposure from a column of names and one of numbers."""
    cells = read_series_table(path, series)
    if cells.shape[1] != 1:
        raise DataError(
            Message(
                "exposure_file_columns",
                "{path} must have two columns: the series' names, and their exposure.",
                path=path,
            )
        )
    sizes = pd.to_numeric(cells.iloc[:, 0], errors="coerce")
    if unread := sizes.index[sizes.isna()].tolist():
        raise DataError(
            Message(
                "exposure_file_not_number",
                "In {path}, the exposure of {names} is no number.",
                "Correct it.",
                path=path,
                names=listing(unread),
            )
        )
    return sizes
