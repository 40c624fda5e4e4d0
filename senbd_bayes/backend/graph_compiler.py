"""Compiling a PyTensor density into a `LogDensity`, once for each structure.

nutpie's own compiler fixes the size of every variable, keeps nothing between processes, and gives
nothing that a search for the maximum could use. Here all sizes and data are read at run time.

PyTensor turns the graph into a Numba function of arrays. Around that goes a generated wrapper, a
`POINTER_FUNCTION`, whose `data` says where those arrays are. Its first entry is `_GRADIENT` or
`_OUTPUTS`, for what to write. Then come each input's place and its shape. The place of a free
variable is its offset in the point, in bytes, and that of any other input is its address.
"""

import math
import threading
from collections.abc import Sequence
from hashlib import sha256

import numba
import numpy as np
import pytensor
import pytensor.link.numba.dispatch.basic as dispatch
import pytensor.tensor as pt
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.types import Type
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from pytensor.compile.mode import Mode, get_mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import graph_replace, rewrite_graph
from pytensor.graph.fg import FrozenFunctionGraph, FunctionGraph
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor import TensorVariable

from senbd_bayes.backend.jit import (
    POINTER_FUNCTION,
    Lowering,
    Operands,
    Pointer,
    announce,
    inner,
    source_digest,
)
from senbd_bayes.backend.log_density import LogDensity, call_rows

_GRADIENT, _OUTPUTS = 0, 1
_BYTES_A_NUMBER = 8
_WRAPPER = """
def density(point, out, data):
    inputs = {inputs}
    try:
        results = function(*inputs)
    except Exception:
        return np.nan
    end = 0
    if data[0] == _OUTPUTS:
        {outputs}
    else:
        {gradient}
    return results[0].item()
"""
# The wrappers of this process, by their graph and whether it checks bounds.
_COMPILED: dict[tuple[FrozenFunctionGraph, bool], CFunc] = {}
_LOCK = threading.Lock()

# A graph as a Numba function, and its key in PyTensor's disk cache, if it can be kept there.
type _Converted = tuple[Dispatcher, str | None]


class CompiledDensity:
    """A log density and some other outputs, compiled as functions of a flat point.

    Parameters
    ----------
    free : list of TensorVariable
        The variables that the point holds, one after another, in double precision.
    shapes : list of tuple
        Their shapes.
    density : TensorVariable
        A scalar. Its shared variables, and those of the outputs, are data, and are copied.
    outputs : list of TensorVariable
        What the method `outputs` gives.
    check_bounds : bool
        Whether a distribution's argument out of its range makes the density minus infinity.
    """

    def __init__(
        self,
        free: list[TensorVariable],
        shapes: list[tuple[int, ...]],
        density: TensorVariable,
        outputs: list[TensorVariable],
        check_bounds: bool,
    ) -> None:
        shared = [v for v in graph_inputs([density, *outputs]) if isinstance(v, SharedVariable)]
        placeholders = {variable: variable.type() for variable in shared}
        inputs = [*free, *placeholders.values()]
        graphs = graph_replace([density, *outputs], placeholders)
        key = FrozenFunctionGraph.from_io(inputs, graphs), check_bounds
        with _LOCK:
            if key not in _COMPILED:
                _COMPILED[key] = _compile(inputs, len(free), graphs, check_bounds)
        address = _COMPILED[key].address
        assert address is not None
        arrays = [np.array(variable.get_value(), order="C") for variable in shared]
        self.log_density = LogDensity(
            address=address,
            data=_describe_inputs(shapes, arrays),
            cells=max(array.size for array in arrays),
            owner=arrays,
        )

    def outputs(self, points: np.ndarray, size: int) -> np.ndarray:
        """Return the outputs, which have `size` entries in all, side by side for each point."""
        request = self.log_density.data.copy()
        request[0] = _OUTPUTS
        return call_rows(self.log_density._replace(data=request), points, size)


def _describe_inputs(shapes: list[tuple[int, ...]], arrays: list[np.ndarray]) -> np.ndarray:
    """Return the wrapper's `data`, for free variables of these shapes and these other inputs."""
    data, offset = [_GRADIENT], 0
    for shape in shapes:
        data += [_BYTES_A_NUMBER * offset, *shape]
        offset += math.prod(shape)
    for array in arrays:
        data += [array.ctypes.data, *array.shape]
    return np.array(data, dtype=float)


# ---- From the graph to Numba


class _BareLinker(NumbaLinker):
    """Hands over the function and its cache key, without the wrappers that Python would need."""

    def fgraph_convert(self, fgraph: FunctionGraph, **options: object) -> _Converted:
        return dispatch.numba_funcify_and_cache_key(fgraph, **options)

    def jit_compile(self, converted: _Converted) -> _Converted:
        return converted


def _compile(
    inputs: list[TensorVariable], free: int, graphs: list[TensorVariable], check_bounds: bool
) -> CFunc:
    """Compile the first graph with its gradient in the first `free` inputs, and the others."""
    announce(
        "senbd_bayes is compiling a PyMC model. Other data reuse it, and later runs load most of "
        "it from disk."
    )
    checks = (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )
    density, *outputs = rewrite_graph(graphs, include=(checks, "canonicalize", "stabilize"))
    gradient = pt.grad(density, inputs[:free], disconnected_inputs="ignore")
    results = [pytensor.Out(result, borrow=True) for result in (density, *gradient, *outputs)]
    mode = Mode(_BareLinker(), get_mode("NUMBA").provided_optimizer)
    function, key = pytensor.function(
        inputs, results, mode=mode, on_unused_input="ignore"
    ).vm.jit_fn
    source = _wrapper_source(inputs, gradient, outputs)
    if key is not None:
        stamp = source_digest(frozenset([__file__])), pytensor.config.numba__fastmath
        key = sha256(repr((key, source, stamp)).encode()).hexdigest()
    names = globals() | {"function": function, "carray": numba.carray}
    wrapper = compile_numba_function_src(source, "density", names, cache_key=key)
    return numba.cfunc(POINTER_FUNCTION, cache=key is not None, error_model="numpy")(wrapper)


# ---- The wrapper, and the two functions that it calls


def _wrapper_source(
    inputs: Sequence[TensorVariable],
    gradient: Sequence[TensorVariable],
    outputs: Sequence[TensorVariable],
) -> str:
    """Fill in `_WRAPPER` for a function that returns the density, its gradient and the outputs."""
    free, arrays, at = len(gradient), [], 1
    for k, variable in enumerate(inputs):
        base = "point" if k < free else "0"
        shape = "".join(f"int(data[{at + 1 + axis}])," for axis in range(variable.ndim))
        dtype = "bool_" if variable.dtype == "bool" else variable.dtype
        arrays.append(f"carray(_pointer({base}, int(data[{at}])), ({shape}), np.{dtype})")
        at += 1 + variable.ndim
    writes = []
    for k, result in enumerate([*gradient, *outputs], start=1):
        if result.ndim:
            writes.append(f"end = _write(results[{k}], out, end)")
        else:  # Numba's `flat` can pass over an array with no axes.
            writes.append(f"out[end] = results[{k}].item(); end += 1")
    return _WRAPPER.format(
        # Python passes over 30 arguments in a way that Numba cannot follow within `try`.
        inputs=f"({', '.join(arrays)},)",
        gradient="; ".join(writes[:free]),
        outputs="; ".join(writes[free:]) or "pass",
    )


@intrinsic
def _pointer(typing_context: TypingContext, base: Type, offset: Type) -> Lowering:
    """Return the place so many bytes after a pointer, or after the address zero."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, called: Signature, operands: Operands
    ) -> ir.Value:
        start, distance = operands
        if isinstance(base, numba.types.CPointer):
            start = builder.ptrtoint(start, distance.type)
        pointer = context.get_value_type(numba.types.voidptr)
        return builder.inttoptr(builder.add(start, distance), pointer)

    return numba.types.voidptr(base, numba.types.int64), generate


@inner
def _write(values: np.ndarray, out: Pointer, position: int) -> int:
    """Copy an array into `out` from a position on, and return the position after it."""
    for value in values.flat:
        out[position] = value
        position += 1
    return position
