"""The global maximum of a likelihood or a posterior, and the bounds that it rests on."""

from collections.abc import Iterable

import numpy as np

from senbd_bayes.inference.optimiser import Maximum, maximise
from senbd_bayes.shortcut.coordinates import Space
from senbd_bayes.shortcut.likelihood import total_normaliser


def find_maximum(space: Space, shapes: Iterable[float] | None = None) -> Maximum:
    """Search from the space's own starts, or from some kernel shapes."""
    free = {p.natural_name: p for p in space.parameters if p.fixed is None}
    kernel, none = space.kernel, space.shapes.no_memory
    if shapes is None:
        starts = space.starts() + space.remote_starts()
    else:
        starts = [space.start(shape) for shape in shapes]
    peak = maximise(space.target, starts, space.lower, space.upper, space.groups)
    values = {name: rows[0] for name, rows in space.stated(peak.point[None]).items()}
    for name in ("nu", "branching", "omega", "inverse_size", "past"):
        if name in values:  # Rounding leaves a bound of zero a hair to either side.
            values[name] = np.where(values[name] < 1e-14, 0.0, values[name])
    shape = free.get(kernel.parameter)
    if shape is not None and shape.name == kernel.parameter and shape.standard is not None:
        # Where the likelihood is flat, report the edge and not the place where the search tired.
        edge = kernel.has_no_memory(values[shape.name])
        if not shape.prior:
            branching = values.get("branching", values.get("nu", 1.0))
            edge |= np.atleast_2d(branching).sum(axis=1).reshape(edge.shape) == 0
        edge &= (shape.standard.lower <= none) & (none <= shape.standard.upper)
        values[shape.name] = np.where(edge, none, values[shape.name])
    log_density = peak.value - total_normaliser(space.structure, space.table)
    return Maximum(values, log_density, peak.converged)
