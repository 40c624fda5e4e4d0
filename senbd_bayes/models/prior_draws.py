"""Draws from a model's priors."""

import numpy as np

from senbd_bayes.models.specification import Specification


def draw_stated(spec: Specification, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the stated parameters, fixed ones included, with a row for each draw."""
    free = {
        p.name: p.standard.quantile(rng.random((count, *p.slots.shape))) * p.allowed
        for p in spec.free
        if p.standard is not None
    }
    if custom := [p for p in spec.free if p.standard is None]:
        from senbd_bayes.models.custom_priors import draw_custom

        free |= draw_custom(custom, spec.coords, count, rng)
    return spec.with_fixed(free, count)


def draw_prior(spec: Specification, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return every parameter that users see, with a row for each draw."""
    return {"nu": np.zeros(count)} | spec.derive(draw_stated(spec, count, rng))
