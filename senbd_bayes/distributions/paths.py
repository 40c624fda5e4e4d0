"""Gaussian paths in PyTensor: made from their shocks, and drawn near what the counts say."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from scipy.signal import lfilter

from senbd_bayes.backend.ops import NumbaOp, lower_loop
from senbd_bayes.core.paths import (
    LatentProcess,
    run_conditioned,
    run_conditioned_backward,
    run_decay,
)
from senbd_bayes.distributions.graphs import as_data

# The scale of a centred path's first shock, which centring then takes away again.
_ANY_LEVEL = 10.0


def _calling(loop: Any) -> Callable[..., Any]:
    def call(rate: Any, *vectors: Any) -> Any:
        return loop(rate.item(), *vectors)

    return call


class Decay(NumbaOp):
    """``y[t] = rate * y[t-1] + steps[t]``."""

    loop = run_decay

    @staticmethod
    def define() -> tuple[list[Any], list[Any]]:
        """Return the scan's inputs and output."""
        rate, steps = pt.dscalar("rate"), pt.dvector("steps")
        levels = pytensor.scan(
            lambda step, level, rate: rate * level + step,
            sequences=[steps],
            outputs_info=[pt.zeros_like(rate)],
            non_sequences=[rate],
            return_updates=False,
        )
        return [rate, steps], [levels]

    def caller(self) -> Callable[..., Any]:
        """Pass the rate as a number."""
        return _calling(self.loop)

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        """Spare Python mode from compiling the scan."""
        outputs[0][0] = lfilter([1.0], [1.0, -float(inputs[0])], inputs[1])

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        """Give the levels the shape of the steps."""
        return [shapes[1]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Run the same recursion backwards."""
        slopes = self(inputs[0], cotangents[0][::-1])[::-1]
        return [(slopes[1:] * outputs[0][:-1]).sum(), slopes]


class _VectorLoop(Op):
    """A loop from a number and some vectors to more vectors, for the sampler's use alone."""

    __props__ = ()
    loop: Any
    results: int

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [pt.dvector() for _ in range(self.results)])

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return [shapes[1]] * self.results

    def caller(self) -> Callable[..., Any]:
        return _calling(self.loop)

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        raise NotImplementedError("Only Numba runs the sampler's coordinates.")


register_funcify_and_cache_key(_VectorLoop)(lower_loop)


class _ConditionedGradient(_VectorLoop):
    loop, results = run_conditioned_backward, 5


class _Conditioned(_VectorLoop):
    loop, results = run_conditioned, 3

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[k != 1] * 3 for k in range(6)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        none = pt.zeros_like(inputs[1])
        weights = [none if isinstance(c.type, DisconnectedType) else c for c in cotangents]
        by_reversion, *others = _ConditionedGradient().make_node(*inputs, *weights).outputs
        return [by_reversion.sum(), disconnected_type(), *others]


class Path:
    """A law over some periods. A walk and a smooth path differ in data alone, and share code."""

    def __init__(self, law: LatentProcess, periods: int) -> None:
        t, self._law = np.arange(periods), law
        self._reversion = pt.as_tensor(law.reversion).astype("float64")
        self._first, self._carried = as_data(t == 0), as_data((t > 0) * float(law.has_slope))
        if law.centred:
            given = as_data((t == 0) * _ANY_LEVEL + (t == 1) * law.first_slope(periods))
            self._scales = pt.switch(given > 0, given, law.sd)
        else:
            self._scales = pt.switch(self._first, law.sd / pt.sqrt(1 - law.reversion**2), law.sd)

    def levels(self, shocks: Any) -> Any:
        """Return the path that some standard normal shocks make."""
        steps = (self._scales * shocks).astype("float64")
        if not self._law.centred:
            return Decay.operation()(self._reversion, steps)
        levels = pt.cumsum(steps + pt.cumsum(self._carried * steps) - self._carried * steps)
        return levels - levels.mean()

    def _conditioned(self, precision: Any, pull: Any, noise: Any) -> list[Any]:
        law = self._reversion, self._carried, self._scales
        return _Conditioned().make_node(*law, precision, pull, noise).outputs

    def likely(self, precision: Any, pull: Any) -> Any:
        """Return the mean before centring, given the factor ``exp(pull y - precision y^2 / 2)``."""
        return self._conditioned(precision, pull, pt.zeros_like(self._carried))[1]

    def shocks(self, precision: Any, pull: Any, noise: Any, floating: bool) -> tuple[Any, Any, Any]:
        """Return the shocks that `noise` stands for under that factor, a lift, and a log Jacobian.

        If the factor were the likelihood, `noise` would be standard normal in the posterior,
        whether the counts say much or little. If a reverting path is `floating`, the factor is
        about the path less its mean, which is the lift; otherwise that is zero.
        """
        shocks, levels, spreads = self._conditioned(precision, pull, noise)
        law, log_jacobian = self._law, pt.log(spreads).sum()
        if not (law.centred or floating):
            return shocks, 0.0, log_jacobian
        # Also condition on a sum of zero, which frees one direction of the noise.
        ones, zeros = pt.ones_like(self._carried), pt.zeros_like(self._carried)
        response, covariances, _ = self._conditioned(precision, ones, zeros)
        total, variance = levels.sum(), covariances.sum()
        freed = (total - (pull * covariances).sum()) / pt.sqrt(variance)
        shocks -= response * total / variance
        log_jacobian -= pt.log(variance) / 2
        if law.centred:
            return pt.switch(self._first, freed, shocks), 0.0, log_jacobian
        # It sets the mean, on about the scale that the mean has in the prior.
        periods, forgotten = ones.sum(), 1 - law.reversion
        scale = law.sd / pt.sqrt(forgotten * (1 + law.reversion + periods * forgotten))
        rise, risen, _ = self._conditioned(precision, precision, zeros)
        rise += response * (periods - risen.sum()) / variance
        return shocks + scale * freed * rise, scale * freed, log_jacobian + pt.log(scale)


def add_path(name: str, law: LatentProcess, periods: int) -> Any:
    """Add a path's shocks to the PyMC model in context, and return the path."""
    return Path(law, periods).levels(pm.Normal(f"{name}_shocks", dims="period"))
