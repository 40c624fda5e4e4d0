"""Reading the mode of a model of counts: its steady mean, and the bounds that it rests on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from senbd_bayes.aliases import Values
from senbd_bayes.core.kernels import NEGLIGIBLE
from senbd_bayes.core.steady_state import steady_means
from senbd_bayes.fits.spec import CountSpec
from senbd_bayes.models.estimate import Bound

_NO_EXCITATION = "no excitation. Past counts do not raise later ones."
_NO_KERNEL = "without excitation the kernel has no effect, so this is not an estimate."
_NO_EDGE = "no excitation of these targets by these sources."
_NO_SPREAD = "no spread. The counts of a series' neighbours do not raise its own."
_NO_MEMORY = (
    "no memory past one period. The likelihood is flat there, so any large beta or gamma fits as "
    "well and none is a measurement."
)
_ENDLESS_MEMORY = (
    "the memory is longer than the series, so nu is not determined. A trend looks like this; try "
    "exposure or a covariate."
)
_NO_OVERDISPERSION = "no overdispersion. Given the past, the counts vary no more than Poisson's."
_NO_BASELINE = "no baseline. Excitation alone explains the scored counts."


def read_count_mode(
    spec: CountSpec, sampled: Values, level: str, strength: str
) -> tuple[Values, list[Bound]]:
    """Return the named values of one row of stated ones, with `steady_mean`, and their bounds."""
    values = {name: rows[0] for name, rows in spec.derive(sampled).items()}
    values.setdefault("nu", np.array(0.0))
    dynamics, shape = (
        spec.dynamics(spec.process_params(sampled, slice(None))),
        spec.data.values.shape,
    )
    # The long-run mean at the averages of the fitted baseline and nu.
    baseline, nu = (
        np.broadcast_to(v, shape).mean(axis=1)
        for v in (dynamics.baseline[0] * dynamics.pool, dynamics.nu[0])
    )
    values["steady_mean"] = steady_means(baseline, nu, dynamics.edges, dynamics.strengths[0])
    excited = nu >= NEGLIGIBLE
    excited[dynamics.edges[0, dynamics.strengths[0] >= NEGLIGIBLE]] = True
    free = {parameter.natural_name: parameter for parameter in spec.free}
    found = list(_edges(spec, values, level, strength, excited))
    found.append(("spread", (dynamics.strengths < NEGLIGIBLE).all(), _NO_SPREAD))
    return values, [Bound(free[name], where, why) for name, where, why in found if name in free]


def _edges(
    spec: CountSpec, values: Values, level: str, strength: str, excited: np.ndarray
) -> Iterator[tuple[str, Any, str]]:
    kernel, data = spec.kernel, spec.data
    if kernel is not None:
        yield (
            strength,
            values[strength] < NEGLIGIBLE,
            _NO_EDGE if values[strength].ndim else _NO_EXCITATION,
        )
    if kernel is not None and kernel.fitted is not None:
        name, shape = kernel.parameter, values[kernel.parameter]
        excited = excited if shape.ndim else np.array(excited.any())
        yield name, excited & kernel.has_no_memory(shape), _NO_MEMORY
        yield name, excited & (abs(shape - kernel.fitted.endless_memory) < 1e-5), _ENDLESS_MEMORY
        yield name, ~excited, _NO_KERNEL
    if dispersion := spec.family.parameter:
        omega = values[dispersion] * (1 if dispersion == "omega" else np.nanmean(data.values))
        yield dispersion, omega < NEGLIGIBLE, _NO_OVERDISPERSION
    if kernel is not None:
        yield "M0", values[level] < NEGLIGIBLE / len(data.index), _NO_BASELINE
