"""Fitting one model to each of many independent series, with a row of results for each."""

import hashlib
import threading
from collections.abc import Generator, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Seed, TableLike
from senbd_bayes.batch.workers import run_all
from senbd_bayes.core.arguments import check_count, integer_seed
from senbd_bayes.core.threads import available_cores, one_blas_thread
from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.design import coefficient_names_of
from senbd_bayes.data.exposure import exposure_of
from senbd_bayes.data.time_index import plot_times
from senbd_bayes.errors import (
    DataError,
    Message,
    Phrase,
    collect_notices,
    for_command,
    joined,
    listing,
    text_of,
)
from senbd_bayes.evaluation.comparison import criteria_doubts
from senbd_bayes.evaluation.criteria import waic_and_loo
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.spec import entries
from senbd_bayes.inference.sampling import Sample, checked_options, progress_bar
from senbd_bayes.models.estimate import information_criteria
from senbd_bayes.models.fitting import sample_posterior, sampled_groups
from senbd_bayes.models.series import SENBD, SeriesModel
from senbd_bayes.verdict.excitation import excitation

# One series' results by column. Its texts are phrases, which have the command's wording too.
type Row = dict[str, object]
# Keyword arguments of a model class, which checks them itself.
type ModelOptions = Mapping[str, Any]

# An executor does not tell its size.
ASSUMED_WORKERS = 64
_COVARIATE_OPTIONS = ("covariates", "nu_covariates")
# ArviZ and pandas swap the process's warning filters as they work, and threads that do so at once
# can leave the wrong ones behind. That work holds the GIL anyway; sampling runs outside the lock.
_FILTER_LOCK = threading.RLock()
_WORKER_DIED = Message(
    "worker_died",
    "The worker died each time that it fitted this series, perhaps for lack of memory.",
    "Fit it alone, or use fewer workers.",
)


def fit_many(
    table: pd.DataFrame | Mapping[Hashable, TableLike],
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
    **model_options: object,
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
    if not isinstance(table, dict):
        table = to_pandas(table, dated=time is None)
    if series is None:
        names, parts = _split_wide(table, time, count)
    else:
        option_columns = _option_columns(model_options)
        names, parts = _split_long(table, time, count, series, option_columns)
        model_options |= _select(table, option_columns)
    if names.empty:
        raise DataError(
            Message(
                "batch_without_series",
                "The table has no series.",
                "Give it a column, or some rows, for each.",
            )
        )
    columns = rehearse(model, model_options, sampler, excitation)

    def jobs() -> Iterator[Job]:
        for name in names:
            with _FILTER_LOCK:
                counts, options = _with_shared_options(name, next(parts), model_options)
            yield Job(name, counts, model, options, sampler, seed, excitation)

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


# Running the fits


@dataclass(frozen=True, eq=False)
class Job:
    """A series, or the error from reading it, with all that its fit needs.

    `seed` is that of the whole batch, and `excitation` says whether to give the verdict.
    """

    name: Hashable
    counts: TableLike | Exception
    model: type[SeriesModel]
    options: ModelOptions
    sampler: Mapping[str, object]
    seed: int
    excitation: bool


def rehearse(
    model: object, options: ModelOptions, sampler: Mapping[str, object], excitation: bool
) -> list[str]:
    """Fit a made-up series, and return the columns of a row.

    This compiles the loops and the model before any worker needs them, and raises at once on a
    setting that would otherwise fail in every row.
    """
    if not (isinstance(model, type) and issubclass(model, SeriesModel)):
        raise ValueError(
            Message(
                "batch_model_not_a_class",
                "model must be one of the classes SENBD, Hawkes, NBD and NBINGARCH, not {model!r}.",
                model=model,
            )
        )
    checked_options(sampler)
    check_count("presample", options.get("presample", 0), minimum=0)
    rng = np.random.default_rng(0)
    # With M0 at 0 a count needs an earlier one within the kernel's reach, so none is zero.
    presample = np.size(options.get("kernel", ""))
    counts = 1 + rng.negative_binomial(4, 0.4, 60 + presample)
    exposure = None if options.get("exposure") is None else rng.uniform(1, 2, counts.size)
    made_up = {**options, "presample": presample, "exposure": exposure}
    for key in _COVARIATE_OPTIONS:
        if options.get(key) is not None:
            names = coefficient_names_of(options[key])
            made_up[key] = {name: rng.normal(size=counts.size) for name in names}
    brief = {**sampler, "draws": 50, "tune": 50, "chains": 1}
    job = Job("counts", counts, model, made_up, brief, seed=0, excitation=excitation)
    return list(_fit(job))


def fit_rows(
    jobs: Iterable[Job], total: int, executor: Executor | None, workers: int | None
) -> Generator[tuple[Hashable, Row], None, None]:
    """Yield the name and row of each of `total` jobs as it finishes."""
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(
            Message(
                "not_an_executor",
                "executor must be a concurrent.futures.Executor, not {executor!r}.",
                executor=executor,
            )
        )
    if executor is not None and hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor()
    if workers is None:
        workers = available_cores() if executor is None else ASSUMED_WORKERS
    local_workers = min(check_count("workers", workers), total)
    if executor is not None:  # They run only if it breaks, and `workers` is not this machine's.
        local_workers = min(local_workers, available_cores())
    with closing(run_all(_fit_row, jobs, executor, workers, local_workers)) as finished:
        for job, row in finished:
            yield job.name, _error_row(_WORKER_DIED) if row is None else row


def series_seed(seed: int, name: Hashable) -> int:
    """Return a series' own seed. Python's `hash` would differ from one process to the next."""
    parts = name if isinstance(name, tuple) else (name,)
    text = "\0".join(map(str, (seed, *parts))).encode(errors="backslashreplace")
    return int.from_bytes(hashlib.sha256(text).digest()[:4])


def _fit_row(job: Job) -> Row:
    """Return the job's row; whatever goes wrong becomes its `error`."""
    if isinstance(job.counts, Exception):
        return _error_row(text_of(job.counts))
    try:
        return _fit(job)
    except ValueError as error:
        return _error_row(text_of(error))
    except Exception as error:
        kind, reason = type(error).__name__, text_of(error)
        return _error_row(Message("series_crashed", "{kind}: {reason}", kind=kind, reason=reason))


def _error_row(error: str) -> Row:
    """Return the row of a series that has no fit, with its error on one line."""
    line = " ".join(error.split())
    if line != error:
        error = Phrase(line, " ".join(for_command(error).split()))
    return {"warnings": "", "error": error}


@one_blas_thread()
def _fit(job: Job) -> Row:
    assert not isinstance(job.counts, Exception)
    seed = series_seed(job.seed, job.name)
    with _FILTER_LOCK, collect_notices() as notices:
        model = job.model(job.counts, **job.options)
    # `model.sample` would issue warnings, and catching those is not safe among threads.
    sample = sample_posterior(model.spec, seed, {**job.sampler, "cores": 1})
    with _FILTER_LOCK:
        return _summarise(model, sample, seed, notices, job.excitation)


def _summarise(
    model: SeriesModel, sample: Sample, seed: int, notices: Sequence[str], with_verdict: bool
) -> Row:
    """Return the row of a fitted series; `notices` are the warnings about its data."""
    spec = model.spec
    fit = Fit(model, xr.DataTree.from_dict(sampled_groups(spec, sample)))
    draws, criteria, diagnostics = fit.draws, information_criteria(spec), fit.diagnostics
    named = draws.derived | {"nu": draws.nu}
    medians = entries(spec, {name: np.median(rows, axis=0) for name, rows in named.items()})
    if spec.kernel and spec.requested_history != "empty":
        # Each series has its own history, and all rows the same columns, with this one last.
        medians["past"] = medians.pop("past", spec.past.settled)
    lower, upper = np.quantile(draws.nu, [0.05, 0.95]).tolist()
    scores = waic_and_loo(draws, quick=True)
    doubts = [*notices, *spec.doubts(), *criteria_doubts(fit, scores, criteria)]
    verdict = _verdict_columns(fit) if with_verdict else {}
    return {
        "periods": len(spec.data.index),
        "nu": medians.pop("nu"),
        "nu_lower": lower,
        "nu_upper": upper,
        "prob_steady": fit.prob_steady,
        "steadiness_caveat": draws.steadiness_caveat,
        **verdict,
        **medians,
        "aic": float(criteria.aic),
        "bic": float(criteria.bic),
        "elpd_waic": scores.waic.elpd,
        "elpd_loo": scores.loo.elpd,
        "r_hat": diagnostics.r_hat,
        "ess_bulk": diagnostics.ess_bulk,
        "ess_tail": diagnostics.ess_tail,
        "divergences": diagnostics.divergences,
        "series_seed": seed,
        "warnings": joined(" ", doubts),
        "error": "",
    }


def _verdict_columns(fit: Fit) -> Row:
    evidence = excitation(fit)
    return {
        "excitation": evidence.verdict,
        "excitation_gain": float(evidence.table["gain"].iloc[0]),
        "excitation_sentence": evidence.sentence,
    }


# Splitting a table into its series


class _Part(NamedTuple):
    """A series' counts, or the error from reading them, and the options of its model."""

    counts: TableLike | Exception
    options: ModelOptions


def _with_shared_options(name: Hashable, part: _Part, shared: ModelOptions) -> _Part:
    """Add the options that all series share to a series' own, and pick out its exposure."""
    options = {**shared, **part.options}
    # A series that has already failed need not carry the options to a worker.
    try:
        options["exposure"] = exposure_of(name, options.get("exposure"))
    except DataError as error:
        return _Part(error, {})
    return _Part(part.counts, {} if isinstance(part.counts, Exception) else options)


def _split_wide(table: object, time: Hashable, count: Hashable) -> tuple[pd.Index, Iterator[_Part]]:
    """Return the names of a table's columns, or a dictionary's keys, and a part for each."""
    if count is not None:
        raise ValueError(
            Message(
                "count_in_wide_table",
                "count is for a long table.",
                "Name its series and time columns too.",
            )
        )
    if isinstance(table, Mapping) and time is None:
        names = pd.Index(list(table), name="series", tupleize_cols=False)
        parts = (_Part(counts, {}) for counts in table.values())
    else:
        frame = _frame_with(table, [] if time is None else [time])
        if time is not None:
            frame = frame.set_index(time)
        names = frame.columns if frame.columns.nlevels > 1 else frame.columns.rename("series")
        parts = (_Part(counts, {}) for _, counts in frame.items())
    if names.nlevels == 1 and names.hasnans:
        raise DataError(
            Message("batch_series_unnamed", "A series has no name.", "Give each its own.")
        )
    if not names.is_unique:
        raise DataError(
            Message(
                "batch_series_named_alike",
                "Two series are named {name!r}.",
                "Give each its own name.",
                name=names[names.duplicated()][0],
            )
        )
    return names, parts


def _split_long(
    table: object,
    time: Hashable,
    count: Hashable,
    series: Hashable,
    option_columns: Mapping[str, str | list[str]],
) -> tuple[pd.Index, Iterator[_Part]]:
    """Return the names in a long table's column `series`, and a part for each, in time order."""
    if time is None or count is None:
        raise ValueError(
            Message(
                "long_table_lacks_arguments",
                "A long table needs all of series, time and count: its columns' names.",
            )
        )
    wanted = [series, time, count]
    for columns in option_columns.values():
        wanted += [columns] if isinstance(columns, str) else columns
    frame = _frame_with(table, wanted)
    codes, names = pd.factorize(frame[series])
    if (codes < 0).any():
        raise DataError(
            Message(
                "batch_row_without_series",
                "Row {row} names no series in column {column!r}.",
                "Fill it in.",
                row=frame.index[codes.argmin()],
                column=series,
            )
        )

    def parts() -> Iterator[_Part]:
        for positions in pd.Series(codes).groupby(codes).indices.values():
            rows = frame.iloc[positions].set_index(time)
            try:
                rows = rows.iloc[plot_times(rows.index).argsort(kind="stable")]
            except DataError as error:
                yield _Part(error, {})
            else:
                yield _Part(rows[count], _select(rows, option_columns))

    return pd.Index(names.tolist(), name="series", tupleize_cols=False), parts()


def _option_columns(options: ModelOptions) -> dict[str, str | list[str]]:
    """Return those of a model's options that name columns of a long table."""
    named: dict[str, str | list[str]] = {}
    if isinstance(options.get("exposure"), str):
        named["exposure"] = options["exposure"]
    for key in _COVARIATE_OPTIONS:
        value = options.get(key)
        if isinstance(value, str):
            named[key] = [value]
        elif isinstance(value, list) and all(isinstance(name, str) for name in value):
            named[key] = value
    return named


def _select(rows: pd.DataFrame, option_columns: Mapping[str, str | list[str]]) -> ModelOptions:
    """Return the options that name columns, with those columns in place of their names."""
    return {option: rows[columns] for option, columns in option_columns.items()}


def _frame_with(table: object, wanted: list[Hashable]) -> pd.DataFrame:
    """Return the table, or raise unless it is a DataFrame with each wanted column once."""
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            Message(
                "batch_table_not_a_frame",
                "Expected a DataFrame, or a dict of Series with no column arguments, but got a "
                "{kind}.",
                kind=type(table).__name__,
            )
        )
    columns = list(table.columns)
    for name in wanted:
        if columns.count(name) != 1:
            raise DataError(
                Message(
                    "batch_column_not_once",
                    "The table needs exactly one column {name!r}. It has {columns}.",
                    name=name,
                    columns=listing([str(column) for column in columns]),
                )
            )
    return table
