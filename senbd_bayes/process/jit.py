"""How this package compiles its loops with Numba, and keeps their disk cache fresh."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

# Without NumPy's error model every division is a branch, and no loop is vectorised.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: on first use, cached on disk, free of the GIL."""
    return _compile(function, nogil=True, cache=True)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls, which saves building its wrapper."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a scalar function into its caller's loop, so that the loop can be vectorised."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


def reassociating(function: Callable[..., Any]) -> Any:
    """Like `inner`, but sums may be taken in any order, so that they can be vectorised."""
    return _compile(function, no_cpython_wrapper=True, fastmath={"contract", "reassoc"})


def c_callable(signature: Any) -> Callable[[Callable[..., Any]], Callable[[], int]]:
    """Turn a function into one that compiles it for C callers and returns its address."""

    def decorate(function: Callable[..., Any]) -> Callable[[], int]:
        _stamp(function)
        build = cache(lambda: numba.cfunc(signature, cache=True, error_model="numpy")(function))
        return lambda: build().address

    return decorate


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    sources = _stamp(function)
    dispatcher = numba.njit(**(_OPTIONS | options))(function)
    dispatcher.sources = sources
    return dispatcher


def _stamp(function: Callable[..., Any]) -> frozenset[str]:
    """Put a digest of every file the function may call into its name, and return the files.

    Numba names a cache entry after the function and watches that function's own file alone, so
    an edit to a callee in another file would otherwise leave stale machine code in use.
    """
    sources = frozenset([function.__code__.co_filename, __file__]).union(
        *(
            value.sources
            for value in function.__globals__.values()
            if isinstance(value, numba.core.dispatcher.Dispatcher) and hasattr(value, "sources")
        )
    )
    function.__qualname__ += f"_{source_digest(sources)}"
    return sources


@cache
def source_digest(sources: frozenset[str]) -> str:
    """Return a short digest of the contents of some source files."""
    contents = b"".join(Path(source).read_bytes() for source in sorted(sources))
    return hashlib.sha256(contents).hexdigest()[:10]
