"""Running many tasks on an executor, a bounded number at a time, and outliving its workers."""

import os
import signal
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager
from itertools import islice
from queue import SimpleQueue
from typing import TYPE_CHECKING

from senbd_bayes.errors import Message

if TYPE_CHECKING:
    from joblib.externals.loky import ProcessPoolExecutor

_TASKS_PER_WORKER = 4
# Each worker has one core, so threads of the linear algebra would only compete.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_EXECUTOR_BROKE = Message(
    "executor_broke", "The executor broke, so the rest runs in new processes on this machine."
)


def run_all[T, R](
    function: Callable[[T], R],
    items: Iterable[T],
    executor: Executor | None,
    workers: int,
    local_workers: int,
) -> Generator[tuple[T, R | None], None, None]:
    """Yield each item with its result, as they finish; None if it kills every worker it meets.

    `workers` bounds the tasks in flight. Without an executor `local_workers` processes do the work,
    or this one if that is 1.
    """
    if executor is None and local_workers <= 1:
        for item in items:
            yield item, function(item)
        return
    pool = _Pool(executor, local_workers)
    suspects = []
    try:
        calls = (_Call(function, item) for item in items)
        for call, future in _as_they_end(pool, calls, _TASKS_PER_WORKER * workers):
            if _was_lost(future):
                suspects.append(call.again())
            else:
                yield call.item, future.result()
        # A death fails the innocent tasks beside it too. Only running alone tells them apart.
        for call, future in _as_they_end(pool, iter(suspects), limit=1):
            yield call.item, None if _was_lost(future) else future.result()
    finally:
        pool.close()


class _Call[T, R]:
    """One attempt at a task. Dask looks inside plain arguments, and merges equal calls."""

    def __init__(self, function: Callable[[T], R], item: T, is_retry: bool = False) -> None:
        self.function = function
        self.item = item
        self.is_retry = is_retry
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def again(self) -> "_Call[T, R]":
        """Return a new attempt at the same task."""
        return _Call(self.function, self.item, is_retry=True)


def _run[T, R](call: _Call[T, R]) -> R:
    return call.function(call.item)


def _as_they_end[T, R](
    pool: "_Pool", calls: Iterator[_Call[T, R]], limit: int
) -> Iterator[tuple[_Call[T, R], Future[R]]]:
    """Keep up to `limit` calls running, and yield them as they end; a lost one is retried once."""
    running: dict[Future[R], _Call[T, R]] = {}
    ended: SimpleQueue[Future[R]] = SimpleQueue()

    def submit(call: _Call[T, R]) -> None:
        future = pool.submit(call)
        running[future] = call
        future.add_done_callback(ended.put)

    try:
        while True:
            for call in islice(calls, limit - len(running)):
                submit(call)
            if not running:
                return
            future = ended.get()
            call = running.pop(future)
            if _was_lost(future) and not call.is_retry:
                submit(call.again())
            else:
                yield call, future
    finally:
        pool.withdraw(running)


def _was_lost[R](future: Future[R]) -> bool:
    """Tell whether a task ended with its worker. Dask's error goes by name, as Dask is optional."""
    if future.cancelled():
        return True
    error = future.exception()
    lost = isinstance(error, BrokenExecutor | CancelledError)
    return lost or type(error).__name__ == "KilledWorker"


class _Pool:
    """The caller's executor, or else local processes that are started again if one dies."""

    def __init__(self, executor: Executor | None, workers: int) -> None:
        self._given = executor
        self._workers = workers
        self._own: ProcessPoolExecutor | None = None

    def submit[T, R](self, call: _Call[T, R]) -> Future[R]:
        """Start a call, in new local processes if the executor in use has broken."""
        if self._given is not None:
            try:
                return self._given.submit(_run, call)
            except BrokenExecutor:
                self._given = None
                warnings.warn(_EXECUTOR_BROKE, RuntimeWarning, stacklevel=2)
        if self._own is not None:
            try:
                return self._own.submit(_run, call)
            except BrokenExecutor:
                self.close()
        # Unlike multiprocessing, loky does not run the caller's script again in each worker.
        from joblib.externals.loky import ProcessPoolExecutor

        self._own = ProcessPoolExecutor(
            self._workers, initializer=_start_worker, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        with _ignoring_ctrl_c():  # The first task starts the workers.
            return self._own.submit(_run, call)

    def withdraw[R](self, futures: Iterable[Future[R]]) -> None:
        """Take unfinished work off the caller's executor; `close` ends that of our own."""
        if self._given is not None:
            for future in futures:
                future.cancel()

    def close(self) -> None:
        """End the local processes, if any were started. The caller's executor stays open."""
        if self._own is not None:
            self._own.shutdown(kill_workers=True)


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive a parent that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _ignoring_ctrl_c() -> Iterator[None]:
    """Let new processes inherit deafness to Ctrl-C, which covers the time they take to load."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
