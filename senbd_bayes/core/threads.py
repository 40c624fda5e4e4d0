"""Using the machine: its cores, the threads of linear algebra, and freed memory."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

# Work on fewer values than this is done before a second thread has started.
_WORTH_THREADS = 200_000


def available_cores() -> int:
    """Return the number of cores that this process may use, within a container's quota too."""
    from joblib import cpu_count

    return cpu_count()


def in_parts(
    loop: Callable[[int, int], object], count: int, values: int, size: int | None = None
) -> None:
    """Call a compiled loop on each start and stop up to `count`, in threads if `values` are many.

    By default each core gets one part. Give their `size` if the results' digits depend on it.
    """
    cores = available_cores() if values > _WORTH_THREADS else 1
    size = size or max(math.ceil(count / cores), 1)
    starts = range(0, count, size)
    stops = [min(start + size, count) for start in starts]
    if cores > 1 and len(starts) > 1:
        with ThreadPoolExecutor(min(cores, len(starts))) as pool:
            list(pool.map(loop, starts, stops))
    else:
        for start, stop in zip(starts, stops, strict=True):
            loop(start, stop)


@cache
def _blas(*, per_thread: bool) -> "ThreadpoolController":
    """Return the BLAS libraries that have a setting for each thread, or those that have one."""
    import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas")
    paths = [
        each["filepath"]
        for each in found.info()
        if per_thread == (each["internal_api"] == "mkl" or each.get("threading_layer") == "openmp")
    ]
    return found.select(filepath=paths)


class _SharedLimit:
    """One thread for each BLAS whose setting is the process's, while any caller needs that."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._before: dict[str, int] = {}

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                shared = _blas(per_thread=False).lib_controllers
                self._before = {library.filepath: library.num_threads for library in shared}
                self._set(dict.fromkeys(self._before, 1))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._set(self._before)

    @staticmethod
    def _set(threads: dict[str, int]) -> None:
        shared = _blas(per_thread=False)
        shared.limit(limits=threads)
        # threadpoolctl ignores other threads until the one that set a limit has left a block.
        with shared.limit():
            pass


_SHARED_LIMIT = _SharedLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep linear algebra to one thread, since its last digits depend on the number of them.

    Several threads may be inside at once. The setting is restored when the last has left.
    """
    with _SHARED_LIMIT, _blas(per_thread=True).limit(limits=1):
        yield


def keep_freed_memory() -> None:
    """Stop glibc from giving tables back to the system after every gradient, or every fit.

    Faulting them in again would take half of a large panel's time. It keeps blocks up to the
    largest that has been freed, if that is under 32 MB. This one is never touched, so it is free.
    """
    np.empty(30_000_000, np.uint8)
