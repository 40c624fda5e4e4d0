"""The command `batch`."""

import hashlib
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from senbd_bayes import __version__
from senbd_bayes.batch.many import ASSUMED_WORKERS, Job, fit_rows, rehearse
from senbd_bayes.cli import files, terminal
from senbd_bayes.cli.batch_inputs import Entry, read_entries
from senbd_bayes.cli.building import ONE_MODEL, model_names, model_options
from senbd_bayes.cli.ledger import Ledger, open_ledger
from senbd_bayes.cli.options import Format, Modelling, Sampler, Selection
from senbd_bayes.cli.study import is_fit
from senbd_bayes.core.arguments import integer_seed
from senbd_bayes.errors import DataError
from senbd_bayes.inference.sampling import progress_bar
from senbd_bayes.models.loading import MODELS
from senbd_bayes.models.series import SeriesModel

_SECONDS_BETWEEN_LINES = 5
_CONNECT_SECONDS = 10


def batch(
    source: str,
    selection: Selection,
    form: Format,
    modelling: Modelling,
    sampler: Sampler,
    output: Path,
    excitation: bool,
    workers: int | None,
    scheduler: str | None,
    seed: int | None,
    json: bool,
) -> None:
    """Fit the series that the results file does not have yet."""
    if scheduler is not None and workers is not None:
        raise ValueError("--workers has no effect with --scheduler. Leave it out.")
    path = files.locate(source)
    output = files.check_output(output, [path])
    if is_fit(path):
        raise DataError(f"{source} is a saved fit. Give a table of counts.")
    kind, *others = model_names(modelling, several=False, every=False)
    if others:
        raise ValueError(ONE_MODEL)
    if modelling.at_risk or not issubclass(MODELS[kind], SeriesModel):
        raise ValueError(
            "batch fits each series on its own, as senbd, hawkes, nbd or nbingarch. For a network, "
            "a panel, a pool or event times, use senbd fit."
        )
    model, options, settings = MODELS[kind], model_options(modelling), sampler.given()
    entries = read_entries(path, selection, form, modelling)
    terms: dict[str, Any] = {
        key: dict.fromkeys(names) for key, names in modelling.covariates.items()
    }
    digests = {name: _data_digest(entry) for name, entry in entries.items()}
    history = options.pop("history", None)

    def settings_digest(history: str) -> str:
        # Files from before there was a choice have empty histories, and no word of it.
        named = options if history == "empty" else options | {"history": history}
        return _digest("s", __version__, kind, named, settings, terms, excitation)

    with open_ledger(output) as ledger:
        first_row = next(iter(ledger.rows.values()), None)
        if seed is None and first_row:
            seed = int(first_row["seed"])
        if history is None and first_row and first_row["settings"] == settings_digest("empty"):
            history = "empty"
            terminal.note(
                f"{output} was begun with empty histories, and goes on with them. To fit the past "
                "of series that were under way, write to another file."
            )
        history, seed = history or "auto", integer_seed(seed)
        stamps = {"seed": str(seed), "settings": settings_digest(history)}
        options = options | {"history": history}
        _refuse_mixing(ledger, stamps, digests)
        columns = rehearse(
            model, options | terms | {"exposure": modelling.exposure}, settings, excitation
        )
        jobs = [
            Job(name, entry.counts, model, options | entry.baseline, settings, seed, excitation)
            for name, entry in entries.items()
            if name not in ledger.rows
        ]
        with _cluster(scheduler if jobs else None, workers) as (executor, size):
            ledger.begin(columns, entries)
            before = f"; {len(ledger.rows):,} are already in {output}" if ledger.rows else ""
            terminal.note(f"Fitting {model.title} to {len(jobs):,} series with seed {seed}{before}")
            finished = fit_rows(jobs, len(jobs), executor, size)
            with _progress(len(entries)) as show, closing(finished):
                for key, row in finished:
                    ledger.add(str(key), row | stamps | {"data": digests[str(key)]})
                    show(len(ledger.rows))
        ledger.put_in_order(entries)
    _print_summary(ledger, len(jobs), seed, json)


def _digest(letter: str, *parts: Any) -> str:
    """Return a fingerprint, after a letter that keeps spreadsheets from reading it as a number."""
    return letter + hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _data_digest(entry: Entry) -> str:
    if isinstance(entry.counts, DataError):
        return _digest("d", str(entry.counts))
    index = entry.counts.index
    tables = [entry.counts, *(table.reindex(index) for table in entry.baseline.values())]
    values = np.column_stack(tables).astype(float)
    return _digest("d", index.astype(str).tolist(), list(entry.baseline), values.tolist())


def _refuse_mixing(ledger: Ledger, stamps: Mapping[str, str], digests: Mapping[str, str]) -> None:
    for name, row in ledger.rows.items():
        if row["seed"] != stamps["seed"]:
            reason = f"other settings: its seed is {row['seed']}"
        elif row["settings"] != stamps["settings"]:
            reason = "other settings: the model's or the sampler's flags, or the version, differ"
        elif name not in digests:
            reason = f"other data: the input has no series {name!r}"
        elif row["data"] != digests[name]:
            reason = f"other data: the series {name!r} has changed"
        else:
            continue
        raise DataError(
            f"{ledger.path} holds results from {reason}. Repeat the command that began it, or "
            "write to another file."
        )


@contextmanager
def _cluster(address: str | None, workers: int | None) -> Iterator[tuple[Executor | None, Any]]:
    """Yield the executor of a Dask scheduler, if there is one, and the number of workers."""
    if address is None:
        yield None, workers
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install 'senbd-bayes[dask]'.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Check that it runs, and that "
            "the address has the form tcp://host:8786."
        ) from None
    with client:
        if not (threads := sum(client.nthreads().values())):
            terminal.note("Waiting for the cluster's first worker")
        yield client.get_executor(), max(threads, ASSUMED_WORKERS)


@contextmanager
def _progress(total: int) -> Iterator[Callable[[int], None]]:
    if terminal.shows_bars():
        with progress_bar("Series", total) as show:
            yield show
        return
    last = time.monotonic()

    def write_line(done: int) -> None:
        nonlocal last
        if done == total or time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            terminal.note(f"{done:,} of {total:,} series done")

    yield write_line


def _print_summary(ledger: Ledger, fitted: int, seed: int, json: bool) -> None:
    rows = ledger.rows
    errors = {name: row["error"] for name, row in rows.items() if row["error"]}
    doubtful = sum(bool(row["warnings"]) for row in rows.values())
    if errors:
        name, error = next(iter(errors.items()))
        terminal.complain("Warning", f"{len(errors):,} series failed, such as {name!r}: {error}")
    if json:
        counts = {"series": len(rows), "fitted": fitted, "resumed": len(rows) - fitted}
        result = {"output": str(ledger.path), "seed": seed, **counts}
        terminal.print_json(result | {"with_warnings": doubtful, "errors": errors})
    else:
        terminal.say(
            f"{ledger.path} holds {len(rows):,} series: {len(errors):,} with an error and "
            f"{doubtful:,} with warnings."
        )
