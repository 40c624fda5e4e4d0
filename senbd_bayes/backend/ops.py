"""An operation that is defined by a PyTensor graph, and that Numba runs as a compiled loop."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Self

import pytensor
from pytensor.compile.builders import FinalizedOpFromGraph
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from senbd_bayes.backend.jit import source_digest


class NumbaOp(FinalizedOpFromGraph):
    """Other back ends, and second derivatives, use the graph; Numba never compiles it.

    A subclass gives its inputs and outputs in `define`, and the `process.jit.linked` function that
    computes the same in `loop`.
    """

    loop: Any

    @staticmethod
    def define() -> tuple[Sequence[Any], Sequence[Any]]:
        """Return the graph's inputs and outputs."""
        raise NotImplementedError

    @classmethod
    @cache
    def operation(cls) -> Self:
        """Return the one instance, which serves inputs of every size."""
        with pytensor.config.change_flags(floatX="float64"):
            return cls(*map(list, cls.define()), on_unused_input="ignore")

    def caller(self) -> Callable[..., Any]:
        """Return the function of the inputs that Numba compiles."""
        loop = self.loop

        def call(*inputs: Any) -> Any:
            return loop(*inputs)

        return call


# PyTensor's other ways to register would be passed over for OpFromGraph's own.
@register_funcify_and_cache_key(NumbaOp)
def lower_loop(op: Any, **_: Any) -> tuple[Any, str]:
    """Return the compiled call of an operation's `loop`, and its key in PyTensor's cache."""
    op.loop.load()
    call = op.caller()
    return numba_njit(call), op.loop.symbol + source_digest(frozenset([call.__code__.co_filename]))
