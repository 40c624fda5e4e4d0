"""How this package compiles its loops with Numba, and keeps their disk cache fresh."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

# Without NumPy's error model every division is a branch, and no loop is vectorised.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
# Leaves allocate nothing, so they can do without counting references inside hot loops.
_LEAF = {"no_cpython_wrapper": True, "forceinline": True, "_nrt": False}

DOUBLES = numba.types.CPointer(numba.types.float64)
# double f(double *point, double *out, double *data): how compiled pieces call one another.
POINTER_FUNCTION = numba.types.float64(DOUBLES, DOUBLES, DOUBLES)


@cache
def _announce() -> None:
    logging.getLogger("senbd_bayes").warning(
        "senbd_bayes is compiling its loops. This happens once; later runs load them from disk."
    )


class _AnnouncingCache(FunctionCache):
    """Numba's disk cache, which explains the wait when it has nothing to offer."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        loaded = super().load_overload(signature, context)
        if loaded is None:
            _announce()
        return loaded


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: on first use, cached on disk, free of the GIL."""
    dispatcher = _compile(function, nogil=True)
    dispatcher._cache = _AnnouncingCache(function)
    return dispatcher


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls, which saves building its wrapper."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile into its caller's loop a function that neither allocates nor returns arrays."""
    return _compile(function, **_LEAF)


def reassociating(function: Callable[..., Any]) -> Any:
    """Like `inlined`, but sums may be taken in any order, so that they can be vectorised."""
    return _compile(function, **_LEAF, fastmath={"contract", "reassoc"})


def c_callable(signature: Any) -> Callable[[Callable[..., Any]], Callable[[], int]]:
    """Turn a function into one that compiles it for C callers and returns its address."""

    def decorate(function: Callable[..., Any]) -> Callable[[], int]:
        _stamp(function)

        @cache
        def build() -> Any:
            types = (signature.args, signature.return_type)
            callback: Any = CFunc(function, types, {}, {"error_model": "numpy"})
            callback._cache = _AnnouncingCache(function)
            callback.compile()
            return callback

        return lambda: build().address

    return decorate


@intrinsic
def call_address(typing_context: Any, address: Any, point: Any, out: Any, data: Any) -> Any:
    """Call the `POINTER_FUNCTION` at an integer address on three contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from llvmlite import ir

        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        function = ir.FunctionType(ir.DoubleType(), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)

    return numba.types.float64(numba.types.int64, point, out, data), generate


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
