"""Coordinates in which a path is as easy to sample for large counts as for small ones.

Given the other parameters, the likelihood of a path is nearly Gaussian. The sampler moves in the
noise that would make the path if it were exactly so.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from senbd_bayes.core.batched import NO_EDGES, ProcessParams
from senbd_bayes.core.families import FIXED_SHAPE
from senbd_bayes.core.paths import LatentProcess
from senbd_bayes.distributions.paths import Path
from senbd_bayes.distributions.scan import conditional_means
from senbd_bayes.fits.spec import CountSpec
from senbd_bayes.inference.coordinates import Coordinates

_TINY = 1e-6
_FARTHEST = 20.0


def choose_path_coordinates(
    spec: CountSpec,
    coordinates: Coordinates,
    laws: Mapping[str, LatentProcess],
    levels: Mapping[str, str],
    drivers_with: Callable[[dict[str, Any]], ProcessParams],
) -> None:
    """Change each path's shocks, given the paths before it and with those after it at zero.

    `levels` names the parameter that each path multiplies.
    """
    xp, data = coordinates.xp, spec.data
    periods = len(data.index)
    paths = dict.fromkeys(laws, coordinates.data(np.zeros(periods)))
    counts = coordinates.data(np.where(data.is_scored, data.values, 0.0))
    scored = coordinates.data(data.is_scored * 1.0)
    for name, law in laws.items():
        path, drivers = Path(law, periods), drivers_with(paths)
        part, rest = _parts(spec, coordinates, drivers, name)

        # A first step from zero finds where to expand. In logarithms it does not overshoot.
        mean = part + rest
        ratio = _variance_ratio(spec, drivers, mean)
        weight = scored * part / (mean * ratio)
        error = (mean + ratio) * xp.log((counts + ratio) / (mean + ratio))
        near = path.likely((weight * part).sum(axis=0), (weight * error).sum(axis=0))
        near = _FARTHEST * xp.tanh(near / _FARTHEST)

        part = part * xp.exp(near)
        mean = part + rest
        weight = scored * part / (mean * _variance_ratio(spec, drivers, mean))
        precision = (weight * part).sum(axis=0)
        pull = (weight * (counts - mean)).sum(axis=0) + precision * near
        noise = coordinates.values[f"{name}_shocks"]
        # The counts cannot tell the mean of a path that reverts slowly from the level.
        floating = not law.centred and levels[name] in coordinates.positive
        shocks, lift, log_jacobian = path.shocks(precision, pull, noise, floating)
        coordinates.change({f"{name}_shocks": shocks}, log_jacobian, latent=True)
        if floating:
            level = coordinates.values[levels[name]]
            coordinates.change({levels[name]: level * xp.exp(-lift)}, -lift * level.size)
        paths[name] = path.levels(shocks) - lift


def _parts(
    spec: CountSpec, coordinates: Coordinates, drivers: ProcessParams, name: str
) -> tuple[Any, Any]:
    """Return the part of each mean count that a path multiplies, and the rest."""
    family, kernel = spec.family, spec.kernel
    part = means = drivers.baseline
    if kernel is not None:
        fed = coordinates.data(spec.data.fed)
        own = means = conditional_means(family, kernel, drivers, fed)
        if name == "nu_drift":
            if drivers.edges is not NO_EDGES:
                alone = drivers._replace(edges=NO_EDGES, strengths=np.zeros(0))
                own = conditional_means(family, kernel, alone, fed)
            part = own - drivers.baseline
    return part * drivers.pool, coordinates.xp.maximum((means - part) * drivers.pool, _TINY)


def _variance_ratio(spec: CountSpec, drivers: ProcessParams, mean: Any) -> Any:
    """Return about a count's variance over its mean."""
    if spec.family.cap < math.inf:
        return 1 + drivers.dispersion * drivers.pool
    return 1 + drivers.dispersion * (mean if spec.family.code == FIXED_SHAPE else 1.0)
