"""PyTensor operations that Numba runs as calls of loops that are already compiled."""

from collections.abc import Hashable, Sequence
from functools import cache
from hashlib import sha256
from numbers import Number
from typing import Any, Protocol, Self

import numba
import numpy as np
import pytensor
from numba.core.dispatcher import Dispatcher
from pytensor.compile.builders import FinalizedOpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from senbd_bayes.backend.jit import Function, Linked, enclosed_values, source_digest


class CallsLoops(Protocol):
    """An operation that Numba compiles as `caller`, which calls the `linked` functions `loops`."""

    def loops(self) -> Sequence[Linked]:
        """Return every `linked` function that the caller calls, or whose address it takes."""

    def caller(self) -> Function:
        """Return a Python function from the operation's inputs to its outputs, for Numba.

        It may enclose numbers, and what `loops` returns.
        """


class NumbaOp(FinalizedOpFromGraph):
    """An operation that a PyTensor graph defines, and that Numba runs as a compiled loop.

    Other back ends, and second derivatives, use the graph. Numba never compiles it, and since it is
    *finalized*, PyTensor spends no time on rewriting it. A subclass gives `define`, and the
    methods of `CallsLoops`. Its instances come from `operation`, and keep its `settings`.
    """

    settings: tuple[Any, ...]

    @staticmethod
    def define(*settings: Any) -> tuple[list[TensorVariable], list[TensorVariable]]:
        """Return the graph's inputs and outputs, for some settings such as a count family."""
        raise NotImplementedError

    @classmethod
    @cache
    def operation(cls, *settings: Hashable) -> Self:
        """Return the one instance for these settings, which serves inputs of every size."""
        with pytensor.config.change_flags(floatX="float64"):
            op = cls(*cls.define(*settings), on_unused_input="ignore")
        op.settings = settings
        return op


class NumbaOnlyOp(Op):
    """An operation without a graph, which runs under Numba alone. A subclass is a `CallsLoops`."""

    __props__ = ()

    def perform(
        self, node: Apply, inputs: list[np.ndarray], outputs: list[list[np.ndarray]]
    ) -> None:
        """Refuse to run in Python."""
        raise NotImplementedError(f"Only Numba runs {type(self).__name__}.")


# PyTensor's other ways to register would be passed over for OpFromGraph's own.
@register_funcify_and_cache_key(NumbaOp)
@register_funcify_and_cache_key(NumbaOnlyOp)
def _lower(op: CallsLoops, **_: object) -> tuple[Dispatcher, str]:
    """Return the compiled `caller` of an operation, and its key in PyTensor's disk cache."""
    for loop in op.loops():
        loop.load()
    caller = op.caller()
    symbols = [loop.symbol for loop in op.loops()]
    # Two families can share their loops, and still differ in a number such as the largest mean.
    numbers = [value for value in enclosed_values(caller) if isinstance(value, Number)]
    source = source_digest(frozenset([caller.__code__.co_filename]))
    key = repr((caller.__qualname__, source, symbols, numbers))
    return numba_njit(caller), sha256(key.encode()).hexdigest()


def draw_in_python(kind: type[RandomVariable]) -> None:
    """Let graphs that Numba compiles draw a random variable of counts by its method `draw`.

    That method runs a compiled loop, but from Python, so that it can warn of an explosion. PyTensor
    would fall back on Python by itself, but with a warning about object mode that users cannot act
    on.
    """

    @numba_core_rv_funcify.register(kind)
    def lower(op: RandomVariable, node: Apply) -> tuple[Dispatcher, None]:
        result = numba.types.Array(numba.int64, op.ndim_supp, "A")

        def simulate(rng: np.random.Generator, parameters: tuple[np.ndarray, ...]) -> np.ndarray:
            return op.draw(rng, *parameters)

        @numba.njit
        def draw(rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
            with numba.objmode(counts=result):
                counts = simulate(rng, parameters)
            return counts

        return draw, None  # Code that calls Python gets no key in the disk cache.
