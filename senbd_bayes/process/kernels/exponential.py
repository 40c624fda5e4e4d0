"""The exponential kernel, d(j) = decay^j."""

from typing import Any

from senbd_bayes.process.domains import Domain
from senbd_bayes.process.kernels.kernel import FittedShape, Kernel, Memory


def _memory(decay: Any, length: Any, xp: Any) -> Memory:
    return Memory(1 - decay[..., None], decay[..., None])


def _total_weight(decay: Any, xp: Any) -> Any:
    return 1 / (1 - decay)


EXPONENTIAL = Kernel(
    name="exponential",
    parameter="decay",
    formula="d(j) = decay^j, W = 1/(1 - decay)",
    domain=Domain("[", 0.0, 1.0, ")"),
    memory=_memory,
    fitted=FittedShape(
        # It vanishes at endless memory, where the data cannot bound nu.
        prior={"dist": "Beta", "kwargs": {"alpha": 1.0, "beta": 2.0}},
        box=(0.0, 1.0),
        no_memory=0.0,
        endless_memory=1.0,
        starts=(0.3, 0.02, 0.7, 0.9, 0.98, 0.999),
        edges=(1e-3, 0.99999),
        total_weight=_total_weight,
    ),
)
