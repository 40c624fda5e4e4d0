"""Fitting one model to each of many independent series."""

from collections.abc import Generator, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import pandas as pd

from senbd_bayes.batch.series_row import FILTER_LOCK, Job, Row, error_row, fit_row, rehearse
from senbd_bayes.batch.workers import run_all
from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.exposure import exposure_of
from senbd_bayes.data.notices import listing
from senbd_bayes.data.time_index import plot_times
from senbd_bayes.errors import DataError
from senbd_bayes.inference.progress import progress_bar
from senbd_bayes.inference.seeds import Seed, integer_seed
from senbd_bayes.models.single import SENBD, SeriesModel
from senbd_bayes.process.arguments import check_count
from senbd_bayes.process.cores import available_cores

# An executor does not tell its size.
ASSUMED_WORKERS = 64
_FATAL = (
    "The worker died each time that it fitted this series, perhaps for lack of memory. Fit it "
    "alone, or use fewer workers."
)


def fit_many(
    table: pd.DataFrame | Mapping[Any, Any],
    model: type[SeriesModel] = SENBD,
    executor: Executor | None = None,
    random_seed: Seed = None,
    *,
    time: Hashable = None,
    count: Hashable = None,
    series: Hashable = None,
    workers: int | None = None,
    progressbar: bool = True,
    excitation: bool = True,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float | None = None,
    **model_options: Any,
) -> pd.DataFrame:
    """Sample the posterior of each series on its own, and return a row for each.

    Parameters
    ----------
    table : DataFrame or dict of Series
        Wide, with a column for each series; or long, with a row for each series and period.
    model : {SENBD, Hawkes, NBD, NBINGARCH}
        The class of the model.
    executor : concurrent.futures.Executor, optional
        Where the fits run, such as Dask's ``client.get_executor()``; it is left open. By default,
        in processes on this machine.
    random_seed : int or numpy.random.Generator, optional
        A series' draws depend on this and its name, not on order or workers.
    time, count, series : optional
        The columns of a long table. A wide one may name `time`, if that is not its index.
    workers : int, optional
        The number of processes, by default one for each core, within a container's CPU quota; 1
        works in this process. With an executor, the number of tasks it can run at once, taken as
        64 unless given.
    progressbar : bool, default True
        Show a bar on standard error.
    excitation : bool, default True
        Give each series the verdict of `excitation`.
    draws, tune, chains, target_accept
        As in `sample`.
    **model_options
        Passed to the model. `exposure` may have a column, or key, for each series. In a long table
        `exposure` may be the name of a column, and `covariates` and `nu_covariates` lists of names.

    Returns
    -------
    pandas.DataFrame
        In the order of the input: `periods`; the median of `nu`, its 90% interval from `nu_lower`
        to `nu_upper`, and `prob_steady`, with any `steadiness_caveat`, all in the last period if
        nu moves; the verdict `excitation`, with `excitation_gain` and `excitation_sentence`; the
        other parameters' medians, with a `past` of 0 where the history is empty; `aic`, `bic`,
        `elpd_waic` and `elpd_loo`; `r_hat`, `ess_bulk`, `ess_tail` and `divergences`; the
        `series_seed` with which `sample` repeats the fit; and the texts `warnings` and `error`,
        empty if all is well. A series with an error has no numbers and no verdict.
        ``attrs["random_seed"]`` holds the seed.

    Raises
    ------
    DataError, ValueError
        If the table as a whole or a setting is wrong. A bad series raises nothing.
    """
    seed = integer_seed(random_seed)
    sampler = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
    table = table if isinstance(table, dict) else to_pandas(table, dated=time is None)
    if series is None:
        names, parts = _split_wide(table, time, count)
    else:
        labelled = _column_options(model_options)
        names, parts = _split_long(table, time, count, series, labelled)
        model_options |= {key: table[columns] for key, columns in labelled.items()}
    if names.empty:
        raise DataError("The table has no series. Give it a column, or some rows, for each.")
    columns = rehearse(model, model_options, sampler, excitation)

    def jobs() -> Iterator[Job]:
        for name in names:
            with FILTER_LOCK:
                counts, own = next(parts)
                options = model_options | own
                try:
                    options["exposure"] = exposure_of(name, options.get("exposure"))
                except DataError as error:
                    counts = error
            # A series that has already failed need not carry the options to a worker.
            failed = isinstance(counts, Exception)
            yield Job(name, counts, model, {} if failed else options, sampler, seed, excitation)

    rows: dict[Hashable, Row] = {}
    with (
        progress_bar(f"Fitting {model.title}" if progressbar else None, len(names)) as show,
        closing(fit_rows(jobs(), len(names), executor, workers)) as finished,
    ):
        for name, row in finished:
            rows[name] = row
            show(len(rows))
    result = pd.DataFrame([rows[name] for name in names], index=names, columns=columns)
    result = result.astype(dict.fromkeys(["periods", "divergences", "series_seed"], "Int64"))
    result.attrs["random_seed"] = seed
    return result


def fit_rows(
    jobs: Iterable[Job], total: int, executor: Executor | None, workers: int | None
) -> Generator[tuple[Hashable, Row], None, None]:
    """Yield the name and row of each of `total` jobs as it finishes."""
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    if executor is not None and hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor()
    if workers is None:
        workers = available_cores() if executor is None else ASSUMED_WORKERS
    local = min(check_count("workers", workers), total)
    if executor is not None:
        local = min(local, available_cores())
    with closing(run_all(fit_row, jobs, executor, workers, local)) as finished:
        for job, row in finished:
            yield job.name, row or error_row(_FATAL)


type _Parts = Iterator[tuple[Any, dict[str, Any]]]


def _split_wide(table: Any, time: Hashable, count: Hashable) -> tuple[pd.Index, _Parts]:
    if count is not None:
        raise ValueError("count is for a long table. Name its series and time columns too.")
    if isinstance(table, Mapping) and time is None:
        names = pd.Index(list(table), name="series", tupleize_cols=False)
        values: Iterable[Any] = table.values()
    else:
        _check_columns(table, [] if time is None else [time])
        table = table if time is None else table.set_index(time)
        names = table.columns if table.columns.nlevels > 1 else table.columns.rename("series")
        values = (column for _, column in table.items())
    if names.nlevels == 1 and names.hasnans:
        raise DataError("A series has no name. Give each its own.")
    if not names.is_unique:
        name = names[names.duplicated()][0]
        raise DataError(f"Two series are named {name!r}. Give each its own name.")
    return names, ((counts, {}) for counts in values)


def _column_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that name columns of a long table."""
    named: dict[str, Any] = {}
    if isinstance(options.get("exposure"), str):
        named["exposure"] = options["exposure"]
    for key in ("covariates", "nu_covariates"):
        columns = [options[key]] if isinstance(options.get(key), str) else options.get(key)
        if isinstance(columns, list) and all(isinstance(name, str) for name in columns):
            named[key] = columns
    return named


def _split_long(
    table: Any, time: Hashable, count: Hashable, series: Hashable, labelled: dict[str, Any]
) -> tuple[pd.Index, _Parts]:
    if time is None or count is None:
        raise ValueError("A long table needs all of series, time and count: its columns' names.")
    extra = [
        n for names in labelled.values() for n in ([names] if isinstance(names, str) else names)
    ]
    _check_columns(table, [series, time, count, *extra])
    codes, names = pd.factorize(table[series])
    if (codes < 0).any():
        raise DataError(
            f"Row {table.index[codes.argmin()]} names no series in column {series!r}. Fill it in."
        )

    def parts() -> _Parts:
        for positions in pd.Series(codes).groupby(codes).indices.values():
            rows = table.iloc[positions].set_index(time)
            try:
                rows = rows.iloc[plot_times(rows.index).argsort(kind="stable")]
            except DataError as error:
                yield error, {}
            else:
                yield rows[count], {key: rows[columns] for key, columns in labelled.items()}

    return pd.Index(names.tolist(), name="series", tupleize_cols=False), parts()


def _check_columns(table: Any, wanted: list[Hashable]) -> None:
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"Expected a DataFrame, or a dict of Series with no column arguments, but got a "
            f"{type(table).__name__}."
        )
    columns = list(table.columns)
    for name in wanted:
        if columns.count(name) != 1:
            raise DataError(
                f"The table needs exactly one column {name!r}. It has "
                f"{listing([str(column) for column in columns])}."
            )
