"""PyTensor operations that Numba runs as calls of loops that are already compiled."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any, Self

import numba
import numpy as np
import pytensor
from pytensor.compile.builders import FinalizedOpFromGraph
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable

from senbd_bayes.backend.jit import source_digest


class CallsLoops:
    """An operation that Numba compiles as `caller`, which calls the `linked` functions `loops`."""

    def loops(self) -> Sequence[Any]:
        """Return the `linked` functions that the caller needs."""
        raise NotImplementedError

    def caller(self) -> Callable[..., Any]:
        """Return the function of the operation's inputs that Numba compiles."""
        raise NotImplementedError


class NumbaOp(CallsLoops, FinalizedOpFromGraph):
    """An operation that a PyTensor graph defines, and that Numba runs as a compiled loop.

    Other back ends, and second derivatives, use the graph; Numba never compiles it. `settings` are
    the arguments of `operation`, such as a count family.
    """

    settings: tuple[Any, ...]

    @staticmethod
    def define(*settings: Any) -> tuple[list[TensorVariable], list[TensorVariable]]:
        """Return the graph's inputs and outputs."""
        raise NotImplementedError

    @classmethod
    @cache
    def operation(cls, *settings: Hashable) -> Self:
        """Return the one instance for these settings, which serves inputs of every size."""
        with pytensor.config.change_flags(floatX="float64"):
            op = cls(*cls.define(*settings), on_unused_input="ignore")
        op.settings = settings
        return op


class NumbaOnlyOp(CallsLoops, Op):
    """An operation that has a compiled loop and no graph, and so runs under Numba alone."""

    __props__ = ()

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        """Refuse to run in Python."""
        raise NotImplementedError(f"Only Numba runs {type(self).__name__}.")


def _lower(op: CallsLoops, **_: Any) -> tuple[Any, str]:
    """Return the compiled `caller` of an operation, and its key in PyTensor's cache."""
    for loop in op.loops():
        loop.load()
    call = op.caller()
    key = "".join(loop.symbol for loop in op.loops())
    return numba_njit(call), key + source_digest(frozenset([call.__code__.co_filename]))


# PyTensor's other ways to register would be passed over for OpFromGraph's own.
register_funcify_and_cache_key(NumbaOp)(_lower)
register_funcify_and_cache_key(NumbaOnlyOp)(_lower)


def draw_in_python(kind: type) -> None:
    """Let graphs that Numba compiles draw a random variable of counts by its method `draw`.

    The path itself is compiled. Returning to Python once a draw lets an explosion warn.
    """

    @numba_core_rv_funcify.register(kind)
    def lower(op: Any, node: Any) -> tuple[Any, None]:
        result = numba.types.Array(numba.int64, op.ndim_supp, "A")

        def simulate(rng: np.random.Generator, parameters: Any) -> np.ndarray:
            return op.draw(rng, *parameters)

        @numba.njit
        def draw(rng: np.random.Generator, *parameters: Any) -> np.ndarray:
            with numba.objmode(counts=result):
                counts = simulate(rng, parameters)
            return counts

        return draw, None
