"""Fitting one model to each of many independent series."""

import hashlib
import threading
from collections.abc import Generator, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Seed
from senbd_bayes.batch.workers import run_all
from senbd_bayes.core.arguments import check_count, integer_seed
from senbd_bayes.core.threads import available_cores, one_blas_thread
from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.design import coefficient_names_of
from senbd_bayes.data.exposure import exposure_of
from senbd_bayes.data.time_index import plot_times
from senbd_bayes.errors import DataError, collect_notices, listing
from senbd_bayes.evaluation.comparison import criteria_doubts
from senbd_bayes.evaluation.criteria import waic_and_loo
from senbd_bayes.fits.fit import Fit
from senbd_bayes.inference.sampling import Sample, checked_options, progress_bar
from senbd_bayes.models.posterior import sampled_groups
from senbd_bayes.models.series import SENBD, SeriesModel
from senbd_bayes.verdict.excitation import excitation

type Row = dict[str, Any]

# ArviZ and pandas swap the process's warning filters as they work, and threads that do so at once
# can leave the wrong ones behind. That work holds the GIL anyway; sampling runs outside the lock.
FILTER_LOCK = threading.RLock()


@dataclass(frozen=True, eq=False)
class Job:
    """A series, or the error from reading it, with all that its fit needs."""

    name: Hashable
    counts: Any
    model: type[SeriesModel]
    options: Mapping[str, Any]
    sampler: Mapping[str, Any]
    seed: int
    excitation: bool


def series_seed(seed: int, name: Hashable) -> int:
    """Return a series' own seed. Python's `hash` would differ from one process to the next."""
    parts = name if isinstance(name, tuple) else (name,)
    text = "\0".join(map(str, (seed, *parts))).encode(errors="backslashreplace")
    return int.from_bytes(hashlib.sha256(text).digest()[:4])


def fit_row(job: Job) -> Row:
    """Return the job's row; whatever goes wrong becomes its `error`."""
    if isinstance(job.counts, Exception):
        return error_row(str(job.counts))
    try:
        return _fit(job)
    except ValueError as error:
        return error_row(str(error))
    except Exception as error:
        return error_row(f"{type(error).__name__}: {error}")


def error_row(message: str) -> Row:
    """Return the row of a series that has no fit."""
    return {"warnings": "", "error": " ".join(message.split())}


def rehearse(
    model: Any, options: Mapping[str, Any], sampler: Mapping[str, Any], excitation: bool
) -> list[str]:
    """Fit a made-up series, and return the columns of a row.

    This compiles the loops and the model before any worker needs them, and raises at once on a
    setting that would otherwise fail in every row.
    """
    if not (isinstance(model, type) and issubclass(model, SeriesModel)):
        raise ValueError(
            f"model must be one of the classes SENBD, Hawkes, NBD and NBINGARCH, not {model!r}."
        )
    checked_options(sampler)
    check_count("presample", options.get("presample", 0), minimum=0)
    rng = np.random.default_rng(0)
    # With M0 at 0 a count needs an earlier one within the kernel's reach, so none is zero.
    presample = np.size(options.get("kernel", ""))
    counts = 1 + rng.negative_binomial(4, 0.4, 60 + presample)
    exposure = None if options.get("exposure") is None else rng.uniform(1, 2, counts.size)
    options = {**options, "presample": presample, "exposure": exposure}
    for key in ("covariates", "nu_covariates"):
        if options.get(key) is not None:
            names = coefficient_names_of(options[key])
            options[key] = {name: rng.normal(size=counts.size) for name in names}
    brief = {**sampler, "draws": 50, "tune": 50, "chains": 1}
    return list(_fit(Job("counts", counts, model, options, brief, 0, excitation)))


@one_blas_thread()
def _fit(job: Job) -> Row:
    # `sample` would issue warnings, and catching those is not safe among threads.
    seed = series_seed(job.seed, job.name)
    with FILTER_LOCK, collect_notices() as notices:
        model = job.model(job.counts, **job.options)
    sample = model.spec.sample(seed, {**job.sampler, "cores": 1})
    with FILTER_LOCK:
        return _summarise(model, sample, seed, notices, job.excitation)


def _verdict(fit: Fit) -> Row:
    evidence = excitation(fit)
    return {
        "excitation": evidence.verdict,
        "excitation_gain": float(evidence.table["gain"].iloc[0]),
        "excitation_sentence": evidence.sentence,
    }


def _summarise(
    model: SeriesModel, sample: Sample, seed: int, notices: list[str], weigh: bool
) -> Row:
    spec = model.spec
    fit = Fit(model, xr.DataTree.from_dict(sampled_groups(spec, sample)))
    draws, criteria, diagnostics = fit.draws, spec.criteria(), fit.diagnostics
    named = draws.named | {"nu": draws.nu}
    medians = spec.entries({name: np.median(rows, axis=0) for name, rows in named.items()})
    if spec.kernel and spec.requested_history != "empty":
        # Each series has its own history, and all rows the same columns.
        medians["past"] = medians.pop("past", spec.past.settled)
    lower, upper = np.quantile(draws.nu, [0.05, 0.95]).tolist()
    scores = waic_and_loo(draws, quick=True)
    doubts = [*notices, *spec.doubts(), *criteria_doubts(fit, scores, criteria)]
    return {
        "periods": len(spec.data.index),
        "nu": medians.pop("nu"),
        "nu_lower": lower,
        "nu_upper": upper,
        "prob_steady": fit.prob_steady,
        "steadiness_caveat": draws.steadiness_caveat,
        **(_verdict(fit) if weigh else {}),
        **medians,
        "aic": float(criteria.aic),
        "bic": float(criteria.bic),
        "elpd_waic": scores["waic"].elpd,
        "elpd_loo": scores["loo"].elpd,
        "r_hat": diagnostics.r_hat,
        "ess_bulk": diagnostics.ess_bulk,
        "ess_tail": diagnostics.ess_tail,
        "divergences": diagnostics.divergences,
        "series_seed": seed,
        "warnings": " ".join(doubts),
        "error": "",
    }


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
