"""The command `batch`, and its results file, from which an interrupted run resumes."""

import csv
import hashlib
import io
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes import __version__
from senbd_bayes.batch.many import ASSUMED_WORKERS, Job, fit_rows, rehearse
from senbd_bayes.cli.inputs import (
    baseline_arguments,
    column_names,
    is_fit,
    locate,
    reader_arguments,
)
from senbd_bayes.cli.options import Arguments, Format, Modelling, Sampler, Selection, no_effect
from senbd_bayes.cli.output import check_output, complain, note, print_json, say, shows_bars
from senbd_bayes.cli.study import ONE_MODEL, model_arguments, model_names
from senbd_bayes.core.arguments import integer_seed
from senbd_bayes.data.storage import is_held, replace_file
from senbd_bayes.data.text import MONTHS
from senbd_bayes.errors import DataError, Message, text_of
from senbd_bayes.inference.sampling import progress_bar
from senbd_bayes.models.loading import MODELS
from senbd_bayes.models.series import SeriesModel
from senbd_bayes.readers.counts import read_many

_SECONDS_BETWEEN_LINES = 5
_CONNECT_SECONDS = 10

_VERSION = 2
_FORMAT = f"senbd-batch-{_VERSION}"
# The last columns of the results file. The format comes last, so a row that has it is whole.
_STAMPS = ["seed", "settings", "data", "format"]
_OLDER = (
    "Its rows have no verdict on excitation, and new ones would not match them, so it is left as "
    "it is. Write to another file, or finish it with the version that began it."
)
_NEWER = "Upgrade senbd-bayes, or write to another file."
_BOM = "\ufeff"
# Words that a spreadsheet or pandas reads as a truth value, a number or nothing.
_VALUES = re.compile(
    r"true|false|wahr|falsch|vrai|faux|vero|verdadero|falso|na|n/a|nan|none|null|inf|infinity",
    re.IGNORECASE,
)


class _Entry(NamedTuple):
    """A series' counts, or the error from reading them, and its exposure and covariates."""

    counts: pd.Series | DataError
    baseline: Arguments


def run_batch(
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
        raise ValueError(no_effect("workers", "with --scheduler"))
    path = locate(source)
    output = check_output(output, [path])
    if is_fit(path):
        raise DataError(
            Message(
                "batch_of_saved_fit",
                "{source} is a saved fit.",
                "Give a table of counts.",
                source=source,
            )
        )
    kind = _model_name(modelling)
    model, arguments, settings = MODELS[kind], model_arguments(modelling), sampler.given()
    entries = _read_entries(path, selection, form, modelling)
    covariates = {key: dict.fromkeys(names) for key, names in modelling.covariates.items()}
    digests = {name: _data_digest(entry) for name, entry in entries.items()}
    history = arguments.pop("history", None)

    def settings_digest(history: str) -> str:
        # Files from before there was a choice have empty histories, and no word of it.
        named = arguments if history == "empty" else arguments | {"history": history}
        return _digest("s", __version__, kind, named, settings, covariates, excitation)

    with open_ledger(output) as ledger:
        first_row = next(iter(ledger.rows.values()), None)
        if seed is None and first_row:
            seed = int(first_row["seed"])
        if history is None and first_row and first_row["settings"] == settings_digest("empty"):
            history = "empty"
            note(
                f"{output} was begun with empty histories, and goes on with them. To fit the past "
                "of series that were under way, write to another file."
            )
        history, seed = history or "auto", integer_seed(seed)
        stamps = {"seed": str(seed), "settings": settings_digest(history)}
        _refuse_mixing(ledger, stamps, digests)

        shared = arguments | {"history": history}
        columns = rehearse(
            model, shared | covariates | {"exposure": modelling.exposure}, settings, excitation
        )
        jobs = [
            Job(name, entry.counts, model, shared | entry.baseline, settings, seed, excitation)
            for name, entry in entries.items()
            if name not in ledger.rows
        ]
        with _cluster(scheduler if jobs else None, workers) as (executor, size):
            ledger.begin(columns, entries)
            before = f"; {len(ledger.rows):,} are already in {output}" if ledger.rows else ""
            note(f"Fitting {model.title} to {len(jobs):,} series with seed {seed}{before}")
            finished = fit_rows(jobs, len(jobs), executor, size)
            with _progress(len(entries)) as show, closing(finished):
                for key, row in finished:
                    ledger.add(str(key), row | stamps | {"data": digests[str(key)]})
                    show(len(ledger.rows))
        ledger.put_in_order(entries)
    _print_summary(ledger, entries, len(jobs), seed, json)


def _model_name(modelling: Modelling) -> str:
    """Return the one model that the flags choose, which must be of a single series."""
    name, *others = model_names(modelling, several=False, every=False)
    if others:
        raise ValueError(ONE_MODEL)
    if modelling.at_risk or not issubclass(MODELS[name], SeriesModel):
        raise ValueError(
            Message(
                "batch_needs_series_model",
                "batch fits each series on its own, as senbd, hawkes, nbd or nbingarch.",
                "For a network, a panel, a pool or event times, use senbd fit.",
            )
        )
    return name


def _read_entries(
    path: Path, selection: Selection, form: Format, modelling: Modelling
) -> dict[str, _Entry]:
    """Read a wide table, or a long one whose series --series names."""
    exposure, covariates = modelling.exposure, modelling.covariates
    found = read_many(
        path,
        numbers=column_names(exposure, covariates, at_risk=None),
        additive=exposure or [],
        **reader_arguments(form, selection),
    )
    entries = {}
    for name, reading in found.items():
        if isinstance(reading, DataError):
            entries[name] = _Entry(reading, {})
        else:
            baseline = baseline_arguments(reading.numbers, exposure, covariates, [name])
            entries[name] = _Entry(reading.counts, baseline)
    return entries


def _digest(letter: str, *parts: object) -> str:
    """Return a fingerprint, after a letter that keeps spreadsheets from reading it as a number."""
    return letter + hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _data_digest(entry: _Entry) -> str:
    if isinstance(entry.counts, DataError):
        return _digest("d", str(entry.counts))
    index = entry.counts.index
    tables = [entry.counts, *(table.reindex(index) for table in entry.baseline.values())]
    values = np.column_stack(tables).astype(float)
    return _digest("d", index.astype(str).tolist(), list(entry.baseline), values.tolist())


def _refuse_mixing(ledger: "Ledger", stamps: Mapping[str, str], digests: Mapping[str, str]) -> None:
    """Refuse to add to results that came from other settings or other data."""
    for name, row in ledger.rows.items():
        reason = None
        if row["seed"] != stamps["seed"]:
            reason = f"other settings: its seed is {row['seed']}"
        elif row["settings"] != stamps["settings"]:
            reason = "other settings: the model's or the sampler's flags, or the version, differ"
        elif name not in digests:
            reason = f"other data: the input has no series {name!r}"
        elif row["data"] != digests[name]:
            reason = f"other data: the series {name!r} has changed"
        if reason:
            raise DataError(
                Message(
                    "batch_file_of_other_run",
                    "{path} holds results from {reason}.",
                    "Repeat the command that began it, or write to another file.",
                    path=ledger.path,
                    reason=reason,
                )
            )


@contextmanager
def _cluster(
    address: str | None, workers: int | None
) -> Iterator[tuple[Executor | None, int | None]]:
    """Yield the executor of a Dask scheduler, if there is one, and the number of workers."""
    if address is None:
        yield None, workers
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            Message(
                "scheduler_flag_needs_dask",
                "--scheduler needs Dask:",
                "pip install 'senbd-bayes[dask]'.",
            )
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            Message(
                "scheduler_unreachable",
                "Cannot reach a Dask scheduler at {address}: {error}.",
                "Check that it runs, and that the address has the form tcp://host:8786.",
                address=address,
                error=text_of(error),
            )
        ) from None
    with client:
        threads = sum(client.nthreads().values())
        if not threads:
            note("Waiting for the cluster's first worker")
        yield client.get_executor(), max(threads, ASSUMED_WORKERS)


@contextmanager
def _progress(total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that shows how many series are done: as a bar, or now and then a line."""
    if shows_bars():
        with progress_bar("Series", total) as show:
            yield show
        return
    last = time.monotonic()

    def write_line(done: int) -> None:
        nonlocal last
        if done == total or time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            note(f"{done:,} of {total:,} series done")

    yield write_line


def _print_summary(
    ledger: "Ledger", entries: Mapping[str, _Entry], fitted: int, seed: int, json: bool
) -> None:
    rows = ledger.rows
    errors = {name: row["error"] for name, row in rows.items() if row["error"]}
    doubtful = sum(bool(row["warnings"]) for row in rows.values())
    if errors:
        name, error = next(iter(errors.items()))
        counts = entries[name].counts
        if isinstance(counts, DataError):  # A row of an earlier run has only Python's wording.
            error = text_of(counts)
        warning = Message(
            "batch_series_failed",
            "{count:,} series failed, such as {name!r}: {error}",
            count=len(errors),
            name=name,
            error=error,
        )
        complain("Warning", warning)
    if json:
        print_json(
            {
                "output": str(ledger.path),
                "seed": seed,
                "series": len(rows),
                "fitted": fitted,
                "resumed": len(rows) - fitted,
                "with_warnings": doubtful,
                "errors": errors,
            }
        )
    else:
        say(
            f"{ledger.path} holds {len(rows):,} series: {len(errors):,} with an error and "
            f"{doubtful:,} with warnings."
        )


# The results file.


class Ledger:
    """An open results file: written a row at a time, and read back to resume.

    `rows` holds the cells of each series that is done, as text by column.
    """

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path, self._file = path, file
        self.header: list[str] = []
        self.rows: dict[str, dict[str, str]] = {}
        self._content = file.read()
        self._kept = _whole_length(self._content)
        try:
            text = self._content[: self._kept].decode("utf-8-sig")
            lines = [row for row in csv.reader(io.StringIO(text, newline="")) if row]
        except (UnicodeError, csv.Error):
            raise self._foreign() from None
        if lines:
            self._read(lines[0], lines[1:])

    def _read(self, header: list[str], lines: list[list[str]]) -> None:
        for stamp in {cells[-1] for cells in lines} - {_FORMAT}:
            if found := re.fullmatch(r"senbd-batch-(\d+)", stamp):
                raise DataError(
                    Message(
                        "batch_file_other_format",
                        "{path} has the format {found}, and this version writes {ours}.",
                        "{way_on}",
                        path=self.path,
                        found=stamp,
                        ours=_FORMAT,
                        way_on=_OLDER if int(found[1]) < _VERSION else _NEWER,
                    )
                )
        if header[0] != "series" or header[-len(_STAMPS) :] != _STAMPS:
            raise self._foreign()
        self.header = header
        for cells in lines:
            if len(cells) != len(header):
                raise self._foreign()
            name = cells[0].removeprefix("'")
            row = dict(zip(header, cells, strict=True))
            if row["format"] != _FORMAT or not row["seed"].isdecimal() or name in self.rows:
                raise self._foreign()
            self.rows[name] = row

    def _foreign(self) -> DataError:
        return DataError(
            Message(
                "batch_file_foreign",
                "{path} exists and is not a results file of senbd batch, or has been edited.",
                "Write to another file, or remove it.",
                path=self.path,
            )
        )

    def begin(self, columns: list[str], names: Iterable[str]) -> None:
        """Drop a half-written last line, and write the header if there is none."""
        header = ["series", *columns, *_STAMPS]
        # Without the mark, Excel reads UTF-8 as the local code page.
        mark = "" if all(name.isascii() for name in (*names, *header)) else _BOM
        self._first_line = mark.encode() + _line(header)
        if not self.header and not self._first_line.startswith(self._content):
            raise self._foreign()
        if self.rows and header != self.header:
            raise self._foreign()
        self.header, self._content = header, b""
        self._file.truncate(self._kept if self.rows else 0)
        self._file.seek(0, os.SEEK_END)
        if not self.rows:
            self._write(self._first_line)

    def add(self, name: str, row: Mapping[str, object]) -> None:
        """Write a series' row at once."""
        values = {**row, "series": guard(name), "format": _FORMAT}
        self.rows[name] = {column: _cell(values.get(column, "")) for column in self.header}
        self._write(_line(self.rows[name].values()))

    def put_in_order(self, names: Iterable[str]) -> None:
        """Close the file and sort it, so that it does not show which worker finished first."""
        lines = [self._first_line, *(_line(self.rows[name].values()) for name in names)]
        self._file.close()
        replace_file(self.path, lambda partial: partial.write_bytes(b"".join(lines)))

    def _write(self, line: bytes) -> None:
        self._file.write(line)
        self._file.flush()


@contextmanager
def open_ledger(path: Path) -> Iterator[Ledger]:
    """Open or create a results file, which no other run may be writing."""
    created = not path.exists()
    with path.open("a+b") as file:
        if is_held(file, exclusive=True):
            raise DataError(
                Message(
                    "batch_file_in_use",
                    "Another senbd batch is writing {path}.",
                    "Wait for it, or write to another file.",
                    path=path,
                )
            )
        file.seek(0)
        try:
            yield Ledger(path, file)
        finally:
            if created and path.is_file() and not path.stat().st_size:
                file.close()
                path.unlink()


def guard(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet might not keep as text."""
    letters = re.match(r"[^\W\d_]+", name.lower())
    word = letters[0] if letters else ""
    # The months of other scripts are not listed.
    dated = (word in MONTHS or not word.isascii()) and any(map(str.isdigit, name))
    return f"'{name}" if not word or dated or _VALUES.fullmatch(name) else name


def _cell(value: object) -> str:
    if isinstance(value, str):  # Left as it is, an error keeps the command's wording.
        return value
    is_nan = isinstance(value, float | np.floating) and np.isnan(value)
    return "" if is_nan else str(value)


def _line(cells: Iterable[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().encode()


def _whole_length(content: bytes) -> int:
    """Return the length up to the last line end that is not within quotes."""
    whole = position = quotes = 0
    for line in io.BytesIO(content):
        position += len(line)
        quotes += line.count(b'"')
        if line.endswith(b"\n") and quotes % 2 == 0:
            whole = position
    # Only one row can be half written. More than that is damage, and must not be dropped unseen.
    return len(content) if re.search(rb"senbd-batch-\d+\r\n", content[whole:]) else whole
