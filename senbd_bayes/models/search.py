"""The global maximum of a likelihood or a posterior, and the bounds that it rests on."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from senbd_bayes.inference.optimiser import maximise
from senbd_bayes.models.coordinates import Space
from senbd_bayes.process.kernels import lag_shares
from senbd_bayes.process.likelihood import total_normaliser

# Below this, an excitation, an overdispersion or the second lag's weight counts as none.
NEGLIGIBLE = 1e-6


class Maximum(NamedTuple):
    """The stated parameters at a maximum; under flat priors `log_density` is the log-likelihood."""

    values: dict[str, np.ndarray]
    log_density: float
    converged: bool


def find_maximum(space: Space, shapes: Iterable[float] | None = None) -> Maximum:
    """Search from the space's own starts, or from some kernel shapes."""
    free = {p.natural_name: p for p in space.parameters if p.fixed is None}
    kernel = space.kernel
    if shapes is None:
        starts = space.starts() + space.remote_starts()
    else:
        starts = [space.start(shape) for shape in shapes]
    peak = maximise(space.target, starts, space.lower, space.upper, space.groups)
    if not np.isfinite(peak.value):
        raise ValueError(
            "The counts have zero probability wherever the search began. Check the fixed values "
            "and the ranges of the priors."
        )
    values = {name: rows[0] for name, rows in space.stated(peak.point[None]).items()}
    for name in ("nu", "branching", "omega", "inverse_size"):
        if name in values:  # Rounding leaves a bound of zero a hair to either side.
            values[name] = np.where(values[name] < 1e-14, 0.0, values[name])
    shape = free.get(kernel.parameter)
    if shape is not None and shape.name == kernel.parameter and shape.standard is not None:
        # Where the likelihood is flat, report the edge and not the place where the search tired.
        edge = has_no_memory(kernel.code, values[shape.name])
        if not shape.prior:
            branching = values.get("branching", values.get("nu", 1.0))
            edge |= np.atleast_2d(branching).sum(axis=1).reshape(edge.shape) == 0
        edge &= (shape.standard.lower <= kernel.no_memory) & (
            kernel.no_memory <= shape.standard.upper
        )
        values[shape.name] = np.where(edge, kernel.no_memory, values[shape.name])
    log_density = peak.value - total_normaliser(space.structure, space.table)
    return Maximum(values, log_density, peak.converged)


def has_no_memory(kind: int, shape: np.ndarray) -> np.ndarray:
    """Return whether a kernel gives no weight to any period but the last."""
    return np.asarray(
        lag_shares(kind, shape, np.array(1)) < NEGLIGIBLE * lag_shares(kind, shape, np.array(0))
    )
