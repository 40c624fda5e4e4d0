"""The data sets that come with the package."""

from pathlib import Path

import pandas as pd

from senbd_bayes.errors import DataError, Message

#: Each data set's default count column, or None for a list of events.
DATASETS: dict[str, str | None] = {
    "sp_defaults": "defaults",
    "earthquakes": "earthquakes",
    "flu_1918": "cases",
    "coal_disasters": None,
}


def dataset_path(name: str) -> Path:
    """Return the CSV file of a bundled data set."""
    if name not in DATASETS:
        raise DataError(
            Message(
                "unknown_dataset",
                "There is no data set {name!r}.",
                "Choose from {choices}.",
                name=name,
                choices=", ".join(DATASETS),
            )
        )
    here = Path(__file__).resolve().parent
    # A wheel carries the files inside the package; a checkout keeps them at its top.
    folder = here / "bundled" if (here / "bundled").is_dir() else here.parents[1] / "datasets"
    return folder / f"{name}.csv"


def load_dataset(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    Parameters
    ----------
    name : str
        ``"sp_defaults"``
            Global corporate defaults a year, 1981–2024, from S&P Global Ratings.
        ``"earthquakes"``
            Earthquakes of magnitude 7 or more a year, 1900–2006.
        ``"flu_1918"``
            Daily influenza onsets in Baltimore, 1918.
        ``"coal_disasters"``
            Dates, in decimal years, of 191 British coal-mine explosions; see `bin_events`.

    Returns
    -------
    pandas.DataFrame
        Indexed by time, except ``coal_disasters``, which has a row for each event.
    """
    path = dataset_path(name)
    return pd.read_csv(path, index_col=None if DATASETS[name] is None else 0)
