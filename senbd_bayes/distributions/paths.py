"""Gaussian paths in PyTensor: made from their shocks, and drawn near what the counts say."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from senbd_bayes.aliases import TensorLike
from senbd_bayes.backend.jit import Linked
from senbd_bayes.backend.ops import NumbaOnlyOp, NumbaOp
from senbd_bayes.core.paths import (
    LatentProcess,
    run_conditioned,
    run_conditioned_backward,
    run_decay,
)
from senbd_bayes.distributions.graphs import Shapes, Variables, as_data, is_disconnected

# The scale of a centred path's first shock, which centring then takes away again.
_ANY_LEVEL = 10.0


def _calling(loop: Linked) -> Callable[..., object]:
    def call(rate: np.ndarray, *vectors: np.ndarray) -> object:
        return loop(rate.item(), *vectors)

    return call


class Decay(NumbaOp):
    """``y[t] = rate * y[t-1] + steps[t]``."""

    @staticmethod
    def define() -> tuple[Variables, Variables]:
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

    def loops(self) -> list[Linked]:
        """Return the compiled recursion."""
        return [run_decay]

    def caller(self) -> Callable[..., object]:
        """Pass the rate as a number."""
        return _calling(run_decay)

    def perform(
        self, node: Apply, inputs: list[np.ndarray], outputs: list[list[np.ndarray]]
    ) -> None:
        """Spare Python mode from compiling the scan."""
        from scipy.signal import lfilter  # Slow to import, and only Python mode needs it.

        outputs[0][0] = lfilter([1.0], [1.0, -float(inputs[0])], inputs[1])

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        """Give the levels the shape of the steps."""
        return [shapes[1]]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Run the same recursion backwards."""
        gradient = self(inputs[0], cotangents[0][::-1])[::-1]
        return [(gradient[1:] * outputs[0][:-1]).sum(), gradient]


class _VectorLoop(NumbaOnlyOp):
    """A loop from a number and some vectors to more vectors, for the sampler's use alone."""

    loop: Linked
    results: int

    def make_node(self, *inputs: TensorVariable) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [pt.dvector() for _ in range(self.results)])

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[1]] * self.results

    def caller(self) -> Callable[..., object]:
        return _calling(self.loop)

    def loops(self) -> list[Linked]:
        return [self.loop]


class _ConditionedGradient(_VectorLoop):
    loop, results = run_conditioned_backward, 5


class _Conditioned(_VectorLoop):
    """`run_conditioned`, which has a gradient in all its inputs but `carried`."""

    loop, results = run_conditioned, 3

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[connected] * 3 for connected in (True, False, True, True, True, True)]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        none = pt.zeros_like(inputs[1])
        weights = [none if is_disconnected(c) else c for c in cotangents]
        grad_reversion, *others = _ConditionedGradient().make_node(*inputs, *weights).outputs
        return [grad_reversion.sum(), disconnected_type(), *others]


class Path:
    """A latent process over some periods. A walk and a smooth path share one graph."""

    def __init__(self, latent: LatentProcess, periods: int) -> None:
        t, self._latent = np.arange(periods), latent
        self._reversion = pt.as_tensor(latent.reversion).astype("float64")
        self._first, self._carried = as_data(t == 0), as_data((t > 0) * float(latent.has_slope))
        if latent.centred:
            given = as_data((t == 0) * _ANY_LEVEL + (t == 1) * latent.first_slope(periods))
            self._scales = pt.switch(given > 0, given, latent.sd)
        else:
            self._scales = pt.switch(
                self._first, latent.sd / pt.sqrt(1 - latent.reversion**2), latent.sd
            )

    def levels(self, shocks: TensorVariable) -> TensorVariable:
        """Return the path that some standard normal shocks make."""
        steps = (self._scales * shocks).astype("float64")
        if not self._latent.centred:
            return Decay.operation()(self._reversion, steps)
        levels = pt.cumsum(steps + pt.cumsum(self._carried * steps) - self._carried * steps)
        return levels - levels.mean()

    def _conditioned(
        self, precision: TensorVariable, pull: TensorVariable, noise: TensorVariable
    ) -> Variables:
        process = self._reversion, self._carried, self._scales
        return _Conditioned().make_node(*process, precision, pull, noise).outputs

    def likely(self, precision: TensorVariable, pull: TensorVariable) -> TensorVariable:
        """Return the mean before centring, given the factor ``exp(pull y - precision y^2 / 2)``."""
        return self._conditioned(precision, pull, pt.zeros_like(self._carried))[1]

    def shocks(
        self, precision: TensorVariable, pull: TensorVariable, noise: TensorVariable, floating: bool
    ) -> tuple[TensorVariable, TensorLike, TensorVariable]:
        """Return the shocks that `noise` stands for under that factor, a lift, and a log Jacobian.

        If the factor were the likelihood, `noise` would be standard normal in the posterior,
        whether the counts say much or little. If a reverting path is `floating`, the factor is
        about the path less its mean, which is the lift; otherwise that is zero.
        """
        shocks, levels, spreads = self._conditioned(precision, pull, noise)
        latent, log_jacobian = self._latent, pt.log(spreads).sum()
        if not (latent.centred or floating):
            return shocks, 0.0, log_jacobian
        # Also condition on a sum of zero, which frees one direction of the noise.
        ones, zeros = pt.ones_like(self._carried), pt.zeros_like(self._carried)
        response, covariances, _ = self._conditioned(precision, ones, zeros)
        total, variance = levels.sum(), covariances.sum()
        freed = (total - (pull * covariances).sum()) / pt.sqrt(variance)
        shocks -= response * total / variance
        log_jacobian -= pt.log(variance) / 2
        if latent.centred:
            return pt.switch(self._first, freed, shocks), 0.0, log_jacobian
        # It sets the mean, on about the scale that the mean has in the prior.
        periods, forgotten = ones.sum(), 1 - latent.reversion
        scale = latent.sd / pt.sqrt(forgotten * (1 + latent.reversion + periods * forgotten))
        rise, risen, _ = self._conditioned(precision, precision, zeros)
        rise += response * (periods - risen.sum()) / variance
        return shocks + scale * freed * rise, scale * freed, log_jacobian + pt.log(scale)


def add_path(name: str, latent: LatentProcess, periods: int) -> TensorVariable:
    """Add a path's shocks to the PyMC model in context, and return the path."""
    return Path(latent, periods).levels(pm.Normal(f"{name}_shocks", dims="period"))
