"""The likelihood of event times: its definition by a scan, and its variable in a PyMC model."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from senbd_bayes.backend.jit import Linked
from senbd_bayes.backend.ops import NumbaOp
from senbd_bayes.core.events import score_events
from senbd_bayes.data.events import EventData
from senbd_bayes.distributions.graphs import Shapes, Variables, as_data, is_disconnected
from senbd_bayes.errors import Message

# The inputs of `event_terms` that come before the parameters.
_DATA = 4


def event_terms(
    waits: TensorVariable,
    sizes: TensorVariable,
    tail: TensorVariable,
    clustered: TensorVariable,
    theta0: TensorVariable,
    nu: TensorVariable,
    tau: TensorVariable,
    omega: TensorVariable,
) -> Variables:
    """Return each cluster's term, and its gradients in the four parameters.

    A term is the log density of the cluster's wait and size; the last also has the chance of no
    event in the `tail`. If not `clustered`, events at one time arrive separately.
    """

    def step(
        age: TensorVariable,
        size: TensorVariable,
        memory: TensorVariable,
        grad_memory: TensorVariable,
    ) -> Variables:
        # The sum of the faded sizes, and its gradient in log(tau).
        return [pt.exp(-age) * memory + size, pt.exp(-age) * (grad_memory + age * memory)]

    start = [pt.zeros((), "float64")] * 2
    states = pytensor.scan(step, [waits / tau, sizes], start, return_updates=False)
    # From here on the tail is one more wait, which ends in no arrival.
    memory, grad_memory = (pt.concatenate([[0.0], state]) for state in states)
    waits = pt.concatenate([waits, [tail]])
    arrivals = pt.concatenate([pt.switch(clustered, 1.0, sizes), [0.0]])
    marks = pt.concatenate([pt.switch(clustered, sizes, 1.0), [1.0]])
    kept, lost = pt.exp(-waits / tau), -pt.expm1(-waits / tau)
    left, spent = memory * kept, memory * lost
    intensity, expected = theta0 + nu / tau * left, theta0 * waits + nu * spent
    small = omega < 1e-5
    safe = pt.switch(small, 1.0, omega)
    rate = pt.switch(small, 1 - omega / 2 + omega**2 / 3, pt.log1p(safe) / safe)
    grad_rate = pt.switch(small, 2 * omega / 3 - 0.5, (1 / (1 + omega) - rate) / safe)
    several = pt.switch(marks > 1, omega, 1.0)
    # The logarithm of the cluster rate times the logarithmic distribution.
    of_size = (marks - 1) * pt.log(several) - marks * pt.log1p(omega) - pt.log(marks)
    pull, aged = arrivals / intensity, left * waits / tau
    results = [
        arrivals * (pt.log(intensity) + of_size) - rate * expected,
        pull - rate * waits,
        pull * left / tau - rate * spent,
        nu
        / tau
        * (pull / tau * (grad_memory * kept + aged - left) - rate * (grad_memory * lost - aged)),
        (marks - 1) / several - pt.sign(arrivals) * marks / (1 + omega) - grad_rate * expected,
    ]
    return [result[:-1][-1].inc(result[-1]) for result in results]


class EventTerms(NumbaOp):
    """`event_terms` as an operation."""

    @staticmethod
    def define() -> tuple[Variables, Variables]:
        """Return the scan's inputs and outputs."""
        inputs = [*pt.dvectors("waits", "sizes"), pt.dscalar("tail"), pt.scalar(dtype="bool")]
        inputs += pt.dscalars("theta0", "nu", "tau", "omega")
        return inputs, event_terms(*inputs)

    def loops(self) -> list[Linked]:
        """Return the compiled likelihood."""
        return [score_events]

    def caller(self) -> Callable[..., tuple[np.ndarray, ...]]:
        """Pass the scalars as numbers."""

        def terms(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
            waits, sizes, tail, clustered, theta0, nu, tau, omega = inputs
            parameters = theta0.item(), nu.item(), tau.item(), omega.item()
            return score_events(waits, sizes, tail.item(), clustered.item(), *parameters)

        return terms

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        """Give each output the shape of the waits."""
        return [shapes[0]] * 5

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that only the parameters have a gradient."""
        return [[k >= _DATA] * 5 for k in range(len(node.inputs))]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Use the gradients that came with the terms, unless those are being differentiated."""
        of_terms, *of_gradients = cotangents
        if all(map(is_disconnected, of_gradients)):
            gradients = [(of_terms * gradient).sum() for gradient in outputs[1:]]
        else:
            gradients = super().pullback(inputs, outputs, cotangents)[_DATA:]
        return [*(disconnected_type() for _ in range(_DATA)), *gradients]


class EventsRV(RandomVariable):
    """The waits of the clusters; its parameters are the other inputs of `event_terms`."""

    name = "events"
    signature = "(n),(),(),(),(),(),()->(n)"
    dtype = "float64"

    def rng_fn(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        """Refuse, since a draw would have another length."""
        raise NotImplementedError(
            Message(
                "event_times_not_drawable",
                "PyMC cannot draw event times, since their number is random.",
                "Draw the parameters alone with var_names, and simulate with ContinuousProcess.",
            )
        )


@_logprob.register(EventsRV)
def _log_probability(
    op: EventsRV,
    values: Variables,
    rng: TensorVariable,
    size: TensorVariable,
    *inputs: TensorVariable,
    **_: object,
) -> TensorVariable:
    return EventTerms.operation()(values[0].astype("float64"), *inputs)[0]


def add_events(
    data: EventData, clustered: bool, parameters: Sequence[TensorVariable]
) -> TensorVariable:
    """Add the observed variable ``events`` to the PyMC model in context."""
    inputs = [as_data(value) for value in (data.sizes, data.tail, np.bool_(clustered))]
    inputs += [pt.as_tensor(parameter).astype("float64") for parameter in parameters]
    _, events = EventsRV()(*inputs, rng=pt.random.shared_rng(seed=None), return_next_rng=True)
    model = pm.modelcontext(None)
    return model.register_rv(events, "events", observed=as_data(data.waits), dims=("time",))
