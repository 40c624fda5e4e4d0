"""The series of a batch, each with its own exposure and covariates."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.cli.inputs import baseline_columns, baseline_options, reading_options
from senbd_bayes.cli.options import Format, Modelling, Selection
from senbd_bayes.cli.window import Window
from senbd_bayes.errors import DataError
from senbd_bayes.files.assembly import choose_time
from senbd_bayes.files.reading import read_many
from senbd_bayes.files.table import Table
from senbd_bayes.files.time_column import read_times


class Entry(NamedTuple):
    """A series' counts, or the error that it has, and the arguments of its baseline."""

    counts: pd.Series | DataError
    baseline: dict[str, Any]


def read_entries(
    path: Path, selection: Selection, form: Format, modelling: Modelling, series: str | None
) -> dict[str, Entry]:
    """Read a wide table, or a long one whose column `series` names them."""
    options = reading_options(form)
    found = read_many(path, series=series, **options, **selection.given("count", "absent"))
    frames = {}
    if numbers := baseline_columns(modelling):
        if not path.is_file():
            raise DataError("With --exposure or --covariate, batch needs a file and not a pipe.")
        frames = _read_numbers(path, numbers, series, list(found), selection.count or [], options)
    window, entries, outside = Window(selection.start, selection.end, form.dayfirst), {}, []
    for name, counts in found.items():
        if numbers and name not in frames:
            continue
        baseline = {}
        if isinstance(counts, pd.Series):
            try:
                counts = window.cut(counts)
            except DataError as error:
                outside.append(counts := error.with_traceback(None))
            if numbers:
                baseline = baseline_options(
                    frames[name], modelling.exposure, modelling.covariate, [name]
                )
        entries[name] = Entry(counts, baseline)
    if outside and all(isinstance(entry.counts, DataError) for entry in entries.values()):
        raise outside[0]
    if not entries:
        raise DataError(f"{path} has no series beside the exposure and covariates.")
    return entries


def _read_numbers(
    path: Path,
    numbers: list[str],
    series: str | None,
    names: list[str],
    counts: list[str],
    options: dict[str, Any],
) -> dict[str, pd.DataFrame]:
    """Return the real-valued columns by series. A bad cell is NaN, which its model refuses."""
    options = dict(options)
    time = options.pop("time", None)
    table = Table(path, [time, series, *counts, *numbers], **options)
    real = {name: table.find(name, "--exposure or --covariate") for name in numbers}
    key = [] if series is None else [table.find(series, "--series")]
    timed = choose_time(table, time, [*key, *(table.find(name, "--count") for name in counts)])
    if not timed and not key:
        table.keep_empty_rows()
    frame = pd.DataFrame({name: table.numbers(column)[0] for name, column in real.items()})
    readable = np.arange(len(table))
    if timed:
        times, codes, _ = read_times(table, timed, time is not None)
        readable = readable[codes >= 0]
        frame = frame.iloc[readable].set_axis(times[codes[readable]])
    if not key:
        taken = {table.names[column] for column in real.values()}
        return dict.fromkeys([name for name in names if name not in taken], frame)
    rows = frame.groupby(np.array(table.cells(key[0]), dtype=object)[readable]).indices
    parts = {name: frame.iloc[rows.get(name, [])] for name in names}
    return parts if timed else {name: part.reset_index(drop=True) for name, part in parts.items()}
