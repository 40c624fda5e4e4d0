"""The series of a batch, each with its own exposure and covariates."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from senbd_bayes.cli.inputs import (
    baseline_columns,
    baseline_options,
    reading_options,
    selection_options,
)
from senbd_bayes.cli.options import Format, Modelling, Selection
from senbd_bayes.errors import DataError
from senbd_bayes.readers.counts import read_many


class Entry(NamedTuple):
    """A series' counts, or the error that it has, and the arguments of its baseline."""

    counts: pd.Series | DataError
    baseline: dict[str, Any]


def read_entries(
    path: Path, selection: Selection, form: Format, modelling: Modelling
) -> dict[str, Entry]:
    """Read a wide table, or a long one whose series --series names."""
    exposure, covariates = modelling.exposure, modelling.covariates
    options = reading_options(form) | selection_options(selection)
    found = read_many(path, numbers=baseline_columns(modelling), additive=exposure or [], **options)
    return {
        name: Entry(read, {})
        if isinstance(read, DataError)
        else Entry(read.counts, baseline_options(read.numbers, exposure, covariates, [name]))
        for name, read in found.items()
    }
