"""The decorators with which this package compiles its loops with Numba.

Choose by who calls the function:

    compiled       Python calls it.
    inner          Only compiled code calls it.
    inlined        Only compiled code calls it, for each period, and it allocates nothing.
    reassociating  It is `inlined`, and its time goes into a long sum.
    linked         PyTensor's graphs call it, or compiled code that knows only its address.
    c_callable     C code calls it, as nutpie does the log density.

Use these and never `numba.njit`, whose disk cache goes on using old machine code after a callee in
another file is edited. Below the decorators come the calls by address, and then the disk cache.
"""

import hashlib
import logging
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, Protocol

import numba
from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.types import Type
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic, register_jitable

# Without NumPy's error model every division is a branch, and no loop is vectorised.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
# A function that allocates nothing can do without counting references inside its caller's loop.
_INLINED = {"forceinline": True, "_nrt": False}
_VECTOR_BITS = 512

DOUBLES = numba.types.CPointer(numba.types.float64)
# double f(double *point, double *out, double *data): how compiled pieces call one another.
POINTER_FUNCTION = numba.types.float64(DOUBLES, DOUBLES, DOUBLES)

# A Python function that is yet to be compiled.
type Function = Callable[..., object]
# One that is compiled for each compiled caller, and stays plain Python for any other.
type Helper = Callable[..., Any]
# An argument that C callers give as a pointer.
type Pointer = numba.types.CPointer
# A function that only compiled code can call. Where it is called, it writes LLVM code of its own.
type Intrinsic = Callable[..., Any]
# What defines one: from the types of a call's arguments, its signature and what writes its code.
type Lowering = tuple[Signature, Function]
# The arguments of that call, in LLVM.
type Operands = Sequence[ir.Value]


# ---- The decorators


def compiled(function: Function) -> Dispatcher:
    """Compile a function that Python calls. When in doubt, this is the one to use.

    It is compiled on first use for the types of its arguments, and kept on disk. It runs without
    the GIL, so threads can share its work, but Ctrl-C waits until it returns.
    """
    _stamp(function)
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)  # It takes over the `sources`.
    dispatcher._cache = _disk_cache(function)
    return dispatcher


def inner(function: Function) -> Helper:
    """Let compiled code call a helper, which may allocate and return arrays.

    It is kept on disk as a part of each caller, and compiles sooner than a `compiled` function
    since it needs no wrapper for Python. Called from Python, it runs uncompiled.
    """
    return _helper(function)


def inlined(function: Function) -> Helper:
    """Compile a small helper into its caller's loop, so that the whole loop can be vectorised.

    It may read and write the arrays that it is given, but can neither allocate nor return one.
    """
    return _helper(function, **_INLINED)


def reassociating(function: Function) -> Helper:
    """Compile an `inlined` helper whose sums may be taken in any order, and so be vectorised."""
    return _helper(function, **_INLINED, fastmath={"contract", "reassoc"})


class Linked(Protocol):
    """A function with the decorator `linked`.

    Attributes
    ----------
    symbol : str
        The name under which machine code finds it. It changes whenever its source does.
    pointer : callable
        Gives compiled code its address.
    """

    symbol: str
    pointer: Callable[[], int]

    def load(self) -> int:
        """From Python, compile it or read it from the disk cache, and return its address."""

    def __call__(self, *arguments: object) -> Any:
        """Call it from compiled code."""


def linked(signature: Signature) -> Callable[[Function], Linked]:
    """Compile a large loop once, for one signature, and let compiled code call that one copy.

    Numba otherwise copies a callee into each caller and optimises it there again, which PyTensor's
    nested functions would do several times for every model. Use it too for a loop that is chosen at
    run time, as a count family's is: see `by_address`.

    Python must call the result's `load()` before any caller runs, or the process crashes. A caller
    that comes from the disk cache holds only the loop's name.
    """

    def decorate(function: Function) -> Linked:
        dispatcher = compiled(function)
        symbol = f"senbd_bayes_{function.__qualname__}"

        @cache
        def load() -> int:
            dispatcher.compile(signature)
            result = dispatcher.overloads[signature.args]
            address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
            llvm.add_symbol(symbol, address)
            return address

        # Numba must find the intrinsic itself under the loop's name, so that takes the attributes.
        loop: Any = _call_symbol(symbol, signature)
        loop.load, loop.pointer = load, _address_of_symbol(symbol, signature)
        loop.symbol, loop.sources = symbol, vars(function)["sources"]
        return loop

    return decorate


def c_callable(signature: Signature) -> Callable[[Function], Callable[[], int]]:
    """Compile a function for C callers. In its place comes a function that returns its address.

    `numba.cfunc` would compile it at import, and fail where no folder can be written.
    """

    def decorate(function: Function) -> Callable[[], int]:
        _stamp(function)

        @cache
        def build() -> Any:  # A CFunc, whose annotations leave out its `_cache`.
            types = (signature.args, signature.return_type)
            callback: Any = CFunc(function, types, locals={}, options={"error_model": "numpy"})
            callback._cache = _disk_cache(function)
            callback.compile()
            return callback

        return lambda: build().address

    return decorate


def array_type(ndim: int, dtype: Type = numba.types.float64) -> Type:
    """Return, for a signature, the type that takes any array of so many axes, to be read only."""
    return numba.types.Array(dtype, ndim, "A", readonly=True)


def _helper(function: Function, **options: object) -> Helper:
    _stamp(function)
    return register_jitable(**(_OPTIONS | options))(function)


# ---- What compiled code can do beyond Numba's own functions


def by_address(signature: Signature) -> Intrinsic:
    """Return a function with which compiled code calls any `linked` function of this signature.

    It takes the address and then the arguments. One compiled loop so serves every count family.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, called: Signature, operands: Operands
    ) -> ir.Value:
        address, packed = operands
        callee = builder.inttoptr(address, _function_type(context, signature).as_pointer())
        return _emit_call(context, builder, callee, signature, called.args[1], packed)

    @intrinsic
    def call(typing_context: TypingContext, address: Type, *arguments: Type) -> Lowering:
        given = numba.types.StarArgTuple.from_types(arguments)
        return signature.return_type(numba.types.int64, given), generate

    return call


@intrinsic
def call_address(
    typing_context: TypingContext, address: Type, point: Type, out: Type, data: Type
) -> Lowering:
    """Call the `POINTER_FUNCTION` at an integer address on three contiguous arrays."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, called: Signature, operands: Operands
    ) -> ir.Value:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(called.args[1:], operands[1:], strict=True)
        ]
        function = ir.FunctionType(ir.DoubleType(), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(operands[0], function.as_pointer()), pointers)

    return numba.types.float64(numba.types.int64, point, out, data), generate


@intrinsic
def use_widest_vectors(typing_context: TypingContext) -> Lowering:
    """Let the calling function's loops use 512-bit registers, which LLVM avoids on Intel."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, called: Signature, operands: Operands
    ) -> None:
        # llvmlite's own `add` takes only the attributes that it knows.
        set.add(builder.function.attributes, f'"prefer-vector-width"="{_VECTOR_BITS}"')

    return numba.types.none(), generate


def _call_symbol(symbol: str, signature: Signature) -> Intrinsic:
    """Return a function with which compiled code calls the machine code of this name."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, called: Signature, operands: Operands
    ) -> ir.Value:
        callee = _declare(context, builder, symbol, signature)
        return _emit_call(context, builder, callee, signature, called.args[0], operands[0])

    @intrinsic
    def call(typing_context: TypingContext, *arguments: Type) -> Lowering:
        return signature.return_type(numba.types.StarArgTuple.from_types(arguments)), generate

    return call


def _address_of_symbol(symbol: str, signature: Signature) -> Intrinsic:
    """Return what gives compiled code the address that this name has in the running process."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, called: Signature, operands: Operands
    ) -> ir.Value:
        return builder.ptrtoint(_declare(context, builder, symbol, signature), ir.IntType(64))

    @intrinsic
    def pointer(typing_context: TypingContext) -> Lowering:
        return numba.types.int64(), generate

    return pointer


def _function_type(context: BaseContext, signature: Signature) -> ir.FunctionType:
    return context.call_conv.get_function_type(signature.return_type, signature.args)


def _declare(
    context: BaseContext, builder: ir.IRBuilder, symbol: str, signature: Signature
) -> ir.Function:
    kind = _function_type(context, signature)
    return cgutils.get_or_insert_function(builder.module, kind, symbol)


def _emit_call(
    context: BaseContext,
    builder: ir.IRBuilder,
    callee: ir.Value,
    signature: Signature,
    kinds: Sequence[Type],
    packed: ir.Value,
) -> ir.Value:
    """Call a function by Numba's own convention, and pass on any error that it raises.

    The tuple `packed` holds arguments of the types `kinds`, which are cast to those it takes.
    """
    given = zip(cgutils.unpack_tuple(builder, packed), kinds, signature.args, strict=True)
    values = [context.cast(builder, value, kind, wanted) for value, kind, wanted in given]
    convention = context.call_conv
    status, result = convention.call_function(
        builder, callee, signature.return_type, signature.args, values
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


# ---- The disk cache


@cache
def announce(message: str) -> None:
    """Explain a wait, once in a process."""
    logging.getLogger("senbd_bayes").warning(message)


class _AnnouncingCache(FunctionCache):
    """Numba's disk cache, which also finds closures, and explains the wait if it finds nothing."""

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        loaded = super().load_overload(signature, context)
        if loaded is None:
            announce(
                "senbd_bayes is compiling its loops. This happens once; later runs load them from "
                "disk."
            )
        return loaded

    def _index_key(self, signature: Signature, codegen: Codegen) -> tuple[object, ...]:
        # Numba would add a pickle of what a closure encloses, which differs in every process.
        # `_stamp` has put that, and the source, into the name of the entry.
        return signature, codegen.magic_tuple()


class _NoCache(NullCache):
    """What stands in for the disk cache where no folder can be written."""

    def load_overload(self, signature: Signature, context: BaseContext) -> None:
        announce(
            "senbd_bayes is compiling its loops, and can write neither to its own folder nor to "
            "the home folder. To keep them for next time, set NUMBA_CACHE_DIR to a writable one."
        )


def _disk_cache(function: Function) -> _AnnouncingCache | _NoCache:
    try:
        return _AnnouncingCache(function)
    except RuntimeError:  # Numba found no folder that it can write to.
        return _NoCache()


def _stamp(function: Function) -> None:
    """Note as a function's `sources` every file that it may call, and add their digest to its name.

    Numba names a cache entry after the function and watches that function's own file alone, so
    an edit to a callee in another file would otherwise leave stale machine code in use. The callees
    are the compiled functions that its module has so far, or that it encloses. A constant, a named
    tuple or a signature from a file that has none of those is not watched: after an edit to one,
    empty `__pycache__`.
    """
    enclosed = enclosed_values(function)
    files = {function.__code__.co_filename, __file__}
    for value in (*function.__globals__.values(), *enclosed):
        files.update(getattr(value, "__dict__", {}).get("sources", ()))
    vars(function)["sources"] = frozenset(files)
    function.__qualname__ += f"_{source_digest(frozenset(files))}"
    if enclosed:  # Closures of one function differ in the functions and numbers that they enclose.
        names = [_identity(value) for value in enclosed]
        function.__qualname__ += f"_{_digest(repr(names).encode())}"


def enclosed_values(function: Function) -> list[object]:
    """Return what a closure encloses, which Numba compiles into it as constants."""
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _identity(value: object) -> object:
    """Return what tells an enclosed number or compiled function from others, in every process."""
    if isinstance(value, Dispatcher):
        value = value.py_func
    if isinstance(value, FunctionType):
        return value.__qualname__, value.__code__.co_firstlineno
    return getattr(value, "symbol", value)


@cache
def source_digest(sources: frozenset[str]) -> str:
    """Return a short digest of the contents of some source files."""
    return _digest(b"".join(Path(source).read_bytes() for source in sorted(sources)))


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:10]
