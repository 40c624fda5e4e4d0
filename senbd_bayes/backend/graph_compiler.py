"""Compiling a PyTensor density into a `LogDensity`, once for each structure.

nutpie's own compiler fixes the size of every variable, keeps nothing between processes, and gives
nothing that a search for the maximum could use. Here all sizes and data are read at run time.
"""

import threading
from collections.abc import Sequence
from hashlib import sha256
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.link.numba.dispatch.basic as dispatch
import pytensor.tensor as pt
from numba.extending import intrinsic
from pytensor.compile.mode import Mode, get_mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import graph_replace, rewrite_graph
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.linker import NumbaLinker

from senbd_bayes.backend.jit import POINTER_FUNCTION, announce, inner, source_digest
from senbd_bayes.backend.log_density import LogDensity, call_rows

_COMPILED: dict[Any, Any] = {}
_LOCK = threading.Lock()
# The data holds a switch, and then each input's address (or offset in the point) and its shape.
_SOURCE = """
def density(point, out, data):
    inputs = {inputs}
    try:
        results = function(*inputs)
    except Exception:
        return np.nan
    end = 0
    if data[0]:
        {outputs}
    else:
        {gradient}
    return results[0].item()
"""


@intrinsic
def _pointer(typing_context: Any, base: Any, offset: Any) -> Any:
    """Return the place so many bytes after a pointer, or after the address zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, offset = arguments
        if isinstance(signature.args[0], numba.types.CPointer):
            start = builder.ptrtoint(start, offset.type)
        pointer = context.get_value_type(numba.types.voidptr)
        return builder.inttoptr(builder.add(start, offset), pointer)

    return numba.types.voidptr(base, numba.types.int64), generate


@inner
def _write(values: np.ndarray, out: Any, position: int) -> int:
    for value in values.flat:
        out[position] = value
        position += 1
    return position


class _BareLinker(NumbaLinker):
    """Hands over the function and its cache key, without the wrappers that Python would need."""

    def fgraph_convert(self, fgraph: Any, **options: Any) -> Any:
        return dispatch.numba_funcify_and_cache_key(fgraph, **options)

    def jit_compile(self, function_and_key: Any) -> Any:
        return function_and_key


def _source(inputs: Sequence[Any], free: int, results: Sequence[Any]) -> str:
    arguments, at = [], 1
    for k, variable in enumerate(inputs):
        shape = "".join(f"int(data[{at + 1 + axis}])," for axis in range(variable.ndim))
        place = f"_pointer({'point' if k < free else 0}, int(data[{at}]))"
        arguments.append(f"carray({place}, ({shape}), np.{np.dtype(variable.dtype).type.__name__})")
        at += 1 + variable.ndim
    # Numba's `flat` can pass over an array with no axes.
    writes = [
        f"end = _write(results[{k}], out, end)"
        if result.ndim
        else f"out[end] = results[{k}].item(); end += 1"
        for k, result in enumerate(results, 1)
    ]
    return _SOURCE.format(
        # Python passes over 30 arguments in a way that Numba cannot follow within `try`.
        inputs=f"({', '.join(arguments)},)",
        gradient="; ".join(writes[:free]),
        outputs="; ".join(writes[free:]),
    ).replace("np.bool)", "np.bool_)")


def _compile(inputs: list[Any], free: int, outputs: list[Any], check_bounds: bool) -> Any:
    announce(
        "senbd_bayes is compiling a PyMC model. Other data reuse it, and later runs load most of "
        "it from disk."
    )
    checks = (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )
    density, *others = rewrite_graph(outputs, include=(checks, "canonicalize", "stabilize"))
    gradient = pt.grad(density, inputs[:free], disconnected_inputs="ignore")
    mode = Mode(_BareLinker(), get_mode("NUMBA").provided_optimizer)
    results = [pytensor.Out(result, borrow=True) for result in (density, *gradient, *others)]
    function, key = pytensor.function(
        inputs, results, mode=mode, on_unused_input="ignore"
    ).vm.jit_fn
    source = _source(inputs, free, [*gradient, *others])
    if key is not None:
        stamp = source_digest(frozenset([__file__])), pytensor.config.numba__fastmath
        key = sha256(repr((key, source, stamp)).encode()).hexdigest()
    names = {"function": function, "carray": numba.carray}
    wrapper = compile_numba_function_src(source, "density", globals() | names, cache_key=key)
    return numba.cfunc(POINTER_FUNCTION, cache=key is not None, error_model="numpy")(wrapper)


class CompiledDensity:
    """A scalar graph and some other outputs, as functions of a flat point.

    The point holds the `free` variables, whose `shapes` are given. Every shared variable is data.
    """

    def __init__(
        self,
        free: list[Any],
        shapes: list[tuple[int, ...]],
        density: Any,
        outputs: list[Any],
        check_bounds: bool,
    ) -> None:
        shared = [v for v in graph_inputs([density, *outputs]) if isinstance(v, SharedVariable)]
        inputs = [*free, *(variable.type() for variable in shared)]
        graphs = graph_replace(
            [density, *outputs], dict(zip(shared, inputs[len(free) :], strict=True))
        )
        key = FrozenFunctionGraph.from_io(inputs, graphs), check_bounds
        with _LOCK:
            if key not in _COMPILED:
                _COMPILED[key] = _compile(inputs, len(free), graphs, check_bounds)
        arrays = [np.array(variable.get_value(), order="C") for variable in shared]
        data, offset = [0], 0
        for shape in shapes:
            data += [8 * offset, *shape]
            offset += int(np.prod(shape))
        for array in arrays:
            data += [array.ctypes.data, *array.shape]
        cells = max(array.size for array in arrays)
        self.log_density = LogDensity(
            _COMPILED[key].address, np.array(data, dtype=float), cells, arrays
        )

    def outputs(self, points: np.ndarray, size: int) -> np.ndarray:
        """Return the outputs, which have `size` entries in all, side by side for each point."""
        request = self.log_density.data.copy()
        request[0] = 1
        return call_rows(self.log_density._replace(data=request), points, size)
