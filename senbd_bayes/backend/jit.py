"""How this package compiles its loops with Numba, and keeps their disk cache fresh."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numba
from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

# Without NumPy's error model every division is a branch, and no loop is vectorised.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
# Leaves allocate nothing, so they can do without counting references inside hot loops.
_LEAF = {"no_cpython_wrapper": True, "forceinline": True, "_nrt": False}

# The annotation of an argument that C callers give as a pointer.
type Pointer = Any
DOUBLES = numba.types.CPointer(numba.types.float64)
# double f(double *point, double *out, double *data): how compiled pieces call one another.
POINTER_FUNCTION = numba.types.float64(DOUBLES, DOUBLES, DOUBLES)


@cache
def announce(message: str) -> None:
    """Explain a wait, once in a process."""
    logging.getLogger("senbd_bayes").warning(message)


class _AnnouncingCache(FunctionCache):
    """Numba's disk cache, which explains the wait when it has nothing to offer."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        loaded = super().load_overload(signature, context)
        if loaded is None:
            announce(
                "senbd_bayes is compiling its loops. This happens once; later runs load them from "
                "disk."
            )
        return loaded

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # Numba would add a pickle of what a closure encloses, which differs in every process.
        # `_stamp` has put that, and the source, into the name of the entry.
        return signature, codegen.magic_tuple()


class _NoCache(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        announce(
            "senbd_bayes is compiling its loops, and can write neither to its own folder nor to "
            "the home folder. To keep them for next time, set NUMBA_CACHE_DIR to a writable one."
        )


def _disk_cache(function: Callable[..., Any]) -> Any:
    try:
        return _AnnouncingCache(function)
    except RuntimeError:  # Numba found no folder that it can write to.
        return _NoCache()


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: on first use, cached on disk, free of the GIL."""
    dispatcher = _compile(function, nogil=True)
    dispatcher._cache = _disk_cache(function)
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
            callback._cache = _disk_cache(function)
            callback.compile()
            return callback

        return lambda: build().address

    return decorate


def array_type(ndim: int, dtype: Any = numba.types.float64) -> Any:
    """Return the type that any array of so many axes converts to, whatever its layout."""
    return numba.types.Array(dtype, ndim, "A", readonly=True)


class Linked(Protocol):
    """A function that the decorator `linked` has compiled, or will compile."""

    symbol: str
    pointer: Callable[[], int]

    def load(self) -> int:
        """Compile it or load it from the disk cache, and return its address."""

    def __call__(self, *arguments: Any) -> Any:
        """Call it from compiled code."""


def linked(signature: Any) -> Callable[[Callable[..., Any]], Linked]:
    """Compile a function once, for other compiled code to call by name or by address.

    Numba otherwise copies a callee into each caller and optimises it there again, which PyTensor's
    nested functions would do several times for every model. Compiled code calls the result like the
    function itself, and gets its address from `pointer()`. Python must first call `load()`, which
    returns the same address, since the callers may come from the disk cache.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = compiled(function)
        symbol = f"senbd_bayes_{function.__qualname__}"

        @cache
        def load() -> int:
            dispatcher.compile(signature)
            result = dispatcher.overloads[signature.args]
            address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
            llvm.add_symbol(symbol, address)
            return address

        def declare(context: Any, builder: Any) -> Any:
            kind = context.call_conv.get_function_type(signature.return_type, signature.args)
            return cgutils.get_or_insert_function(builder.module, kind, symbol)

        def call(typing_context: Any, *arguments: Any) -> Any:
            def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
                callee = declare(context, builder)
                return _emit_call(context, builder, callee, signature, called.args[0], values[0])

            return signature.return_type(numba.types.StarArgTuple.from_types(arguments)), generate

        def pointer(typing_context: Any) -> Any:
            def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
                return builder.ptrtoint(declare(context, builder), ir.IntType(64))

            return numba.types.int64(), generate

        caller = intrinsic(call)
        caller.load, caller.symbol, caller.sources = load, symbol, dispatcher.sources
        caller.pointer = intrinsic(pointer)
        return caller

    return decorate


def by_address(signature: Any) -> Any:
    """Return a function with which compiled code calls any `linked` function of this signature.

    It takes the address and then the arguments. One compiled loop so serves every count family.
    """

    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        kind = context.call_conv.get_function_type(signature.return_type, signature.args)
        callee = builder.inttoptr(values[0], kind.as_pointer())
        return _emit_call(context, builder, callee, signature, called.args[1], values[1])

    def call(typing_context: Any, address: Any, *arguments: Any) -> Any:
        given = numba.types.StarArgTuple.from_types(arguments)
        return signature.return_type(numba.types.int64, given), generate

    return intrinsic(call)


def _emit_call(
    context: Any, builder: Any, callee: Any, signature: Any, kinds: Any, packed: Any
) -> Any:
    """Call a function by Numba's own convention, with a tuple of arguments of the types `kinds`."""
    given = zip(cgutils.unpack_tuple(builder, packed), kinds, signature.args, strict=True)
    values = [context.cast(builder, value, kind, wanted) for value, kind, wanted in given]
    convention = context.call_conv
    status, result = convention.call_function(
        builder, callee, signature.return_type, signature.args, values
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


@intrinsic
def call_address(typing_context: Any, address: Any, point: Any, out: Any, data: Any) -> Any:
    """Call the `POINTER_FUNCTION` at an integer address on three contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        function = ir.FunctionType(ir.DoubleType(), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)

    return numba.types.float64(numba.types.int64, point, out, data), generate


@intrinsic
def use_widest_vectors(typing_context: Any) -> Any:
    """Let the calling function's loops use 512-bit registers, which LLVM avoids by default."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # llvmlite's own `add` takes only the attributes that it knows.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return numba.types.none(), generate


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
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    sources = frozenset([function.__code__.co_filename, __file__]).union(
        *(
            value.sources
            for value in (*function.__globals__.values(), *enclosed)
            if "sources" in getattr(value, "__dict__", ())
        )
    )
    function.__qualname__ += f"_{source_digest(sources)}"
    if enclosed:  # Closures of one function differ in the functions and numbers that they enclose.
        names = [_identity(value) for value in enclosed]
        function.__qualname__ += "_" + hashlib.sha256(repr(names).encode()).hexdigest()[:10]
    return sources


def _identity(value: object) -> object:
    """Return a number as it is, and a compiled function as its stamped name and its line."""
    function = getattr(value, "py_func", None)
    return value if function is None else (function.__qualname__, function.__code__.co_firstlineno)


@cache
def source_digest(sources: frozenset[str]) -> str:
    """Return a short digest of the contents of some source files."""
    contents = b"".join(Path(source).read_bytes() for source in sorted(sources))
    return hashlib.sha256(contents).hexdigest()[:10]
