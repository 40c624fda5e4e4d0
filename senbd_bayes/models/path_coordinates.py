"""Coordinates in which a path is as easy to sample for large counts as for small ones.

Given the other parameters, the likelihood of a path is nearly Gaussian. The sampler moves in the
noise that would make the path if it were exactly so.
"""

from collections.abc import Callable, Mapping

import numpy as np

from senbd_bayes.aliases import Tensor
from senbd_bayes.core.batched import NO_EDGES, ProcessParams
from senbd_bayes.core.paths import LatentProcess
from senbd_bayes.distributions.paths import Path
from senbd_bayes.distributions.scan import conditional_means
from senbd_bayes.fits.spec import CountSpec
from senbd_bayes.inference.reparameterization import Reparameterization

_TINY = 1e-6
_FARTHEST = 20.0


def choose_path_coordinates(
    spec: CountSpec,
    coordinates: Reparameterization,
    latents: Mapping[str, LatentProcess],
    levels: Mapping[str, str],
    params_with: Callable[[dict[str, Tensor]], ProcessParams],
) -> None:
    """Change each path's shocks, given the paths before it and with those after it at zero.

    `levels` names the parameter that each path multiplies, and `params_with` gives the process's
    parameters under some paths.
    """
    xp, data = coordinates.xp, spec.data
    periods = len(data.index)
    paths = dict.fromkeys(latents, coordinates.data(np.zeros(periods)))
    counts = coordinates.data(np.where(data.is_scored, data.values, 0.0))
    scored = coordinates.data(data.is_scored * 1.0)
    for name, latent in latents.items():
        path, params = Path(latent, periods), params_with(paths)
        part, rest = _parts(spec, coordinates, params, name)

        # A first step from zero finds where to expand. In logarithms it does not overshoot.
        mean = part + rest
        ratio = 1 + spec.family.omega(mean, params.dispersion, params.pool)
        weight = scored * part / (mean * ratio)
        error = (mean + ratio) * xp.log((counts + ratio) / (mean + ratio))
        near = path.likely((weight * part).sum(axis=0), (weight * error).sum(axis=0))
        near = _FARTHEST * xp.tanh(near / _FARTHEST)

        part = part * xp.exp(near)
        mean = part + rest
        ratio = 1 + spec.family.omega(mean, params.dispersion, params.pool)
        weight = scored * part / (mean * ratio)
        precision = (weight * part).sum(axis=0)
        pull = (weight * (counts - mean)).sum(axis=0) + precision * near
        noise = coordinates.values[f"{name}_shocks"]
        # The counts cannot tell the mean of a path that reverts slowly from the level.
        floating = not latent.centred and levels[name] in coordinates.positive
        shocks, lift, log_jacobian = path.shocks(precision, pull, noise, floating)
        coordinates.change({f"{name}_shocks": shocks}, log_jacobian, latent=True)
        if floating:
            level = coordinates.values[levels[name]]
            coordinates.change({levels[name]: level * xp.exp(-lift)}, -lift * level.size)
        paths[name] = path.levels(shocks) - lift


def _parts(
    spec: CountSpec, coordinates: Reparameterization, params: ProcessParams, name: str
) -> tuple[Tensor, Tensor]:
    """Return the part of each mean count that a path multiplies, and the rest."""
    family, kernel = spec.family, spec.kernel
    part = means = params.baseline
    if kernel is not None:
        fed = coordinates.data(spec.data.fed)
        own = means = conditional_means(family, kernel, params, fed)
        if name == "nu_drift":
            if params.edges is not NO_EDGES:
                alone = params._replace(edges=NO_EDGES, strengths=np.zeros(0))
                own = conditional_means(family, kernel, alone, fed)
            part = own - params.baseline
    return part * params.pool, coordinates.xp.maximum((means - part) * params.pool, _TINY)
