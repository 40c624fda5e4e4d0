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
from typing import Any

_TASKS_PER_WORKER = 4
# Each worker has one core, so threads of the linear algebra would only compete.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class _Call:
    """One attempt at a task. Dask looks inside plain arguments, and merges equal calls."""

    def __init__(self, function: Callable[[Any], Any], item: Any, losses: int = 0) -> None:
        self.function, self.item, self.losses = function, item, losses
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token


def _run(call: _Call) -> Any:
    return call.function(call.item)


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


class _Pool:
    """The caller's executor, or else local processes that are started again if one dies."""

    def __init__(self, executor: Executor | None, workers: int) -> None:
        self._given, self._workers = executor, workers
        self._own: Any = None

    def submit(self, call: _Call) -> Future[Any]:
        if self._given is not None:
            try:
                return self._given.submit(_run, call)
            except BrokenExecutor:
                self._given = None
                message = "The executor broke, so the rest runs in new processes on this machine."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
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

    def withdraw(self, futures: Iterable[Future[Any]]) -> None:
        """Take unfinished work off the caller's executor; `close` ends that of our own."""
        for future in futures if self._given is not None else ():
            future.cancel()

    def close(self) -> None:
        if self._own is not None:
            self._own.shutdown(kill_workers=True)


def _was_lost(future: Future[Any]) -> bool:
    """Tell whether a task ended with its worker. Dask's error goes by name, as Dask is optional."""
    error = CancelledError() if future.cancelled() else future.exception()
    lost = isinstance(error, BrokenExecutor | CancelledError)
    return lost or type(error).__name__ == "KilledWorker"


def _stream(pool: _Pool, calls: Iterator[_Call], limit: int) -> Iterator[tuple[_Call, Future[Any]]]:
    """Yield calls as they end, sending each one again after its first loss."""
    running: dict[Future[Any], _Call] = {}
    ended: SimpleQueue[Future[Any]] = SimpleQueue()

    def submit(call: _Call) -> None:
        future = pool.submit(call)
        running[future] = call
        future.add_done_callback(ended.put)

    try:
        while True:
            for call in islice(calls, limit - len(running)):
                submit(call)
            if not running:
                return
            call = running.pop(future := ended.get())
            if _was_lost(future) and not call.losses:
                submit(_Call(call.function, call.item, losses=1))
            else:
                yield call, future
    finally:
        pool.withdraw(running)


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
        yield from ((item, function(item)) for item in items)
        return
    pool, suspects = _Pool(executor, local_workers), []
    try:
        calls = (_Call(function, item) for item in items)
        for call, future in _stream(pool, calls, _TASKS_PER_WORKER * workers):
            if _was_lost(future):
                suspects.append(_Call(function, call.item, call.losses))
            else:
                yield call.item, future.result()
        # A death fails the innocent tasks beside it too. Only running alone tells them apart.
        for call, future in _stream(pool, iter(suspects), 1):
            yield call.item, None if _was_lost(future) else future.result()
    finally:
        pool.close()
