"""A recipe's draws as the groups that ArviZ reads."""

import numpy as np
import xarray as xr

from senbd_bayes import __version__
from senbd_bayes.fits.groups import log_likelihood_group, numbered, per_draw
from senbd_bayes.fits.protocol import Values
from senbd_bayes.inference.sampling import Sample
from senbd_bayes.models.recipe import Recipe

# With covariates far from zero, a derived value can be too large for ArviZ to take its moments.
_LARGEST = 1e70
_CUSTOM = "custom_priors"


def _stated(recipe: Recipe, sample: Sample) -> Values:
    return {k: v for k, v in sample.stated.items() if k != _CUSTOM and k not in recipe.additions}


def sampled_groups(recipe: Recipe, sample: Sample) -> dict[str, xr.Dataset]:
    """Return the groups `posterior` and `sample_stats`, which are all that a fit needs."""
    labels, names = numbered(*sample.statistics["diverging"].shape), recipe.varying_names()
    values = {k: v for k, v in recipe.derive(_stated(recipe, sample)).items() if k in names}
    if any(not values[k].max() < _LARGEST for k in values.keys() & {"M0"} - {*recipe.estimated}):
        values = {k: v for k, v in values.items() if k not in ("M0", "K0", "L0")}
    posterior = per_draw(recipe, values, labels)
    for name in [name for name in recipe.additions if name in sample.stated]:
        posterior[name] = _added(recipe, name, sample.stated[name], posterior)
    posterior.attrs = {"senbd_bayes_version": __version__, **sample.settings}
    statistics = {name: (tuple(labels), values) for name, values in sample.statistics.items()}
    return {"posterior": posterior, "sample_stats": xr.Dataset(statistics, labels)}


def _added(recipe: Recipe, name: str, rows: np.ndarray, posterior: xr.Dataset) -> xr.DataArray:
    """Label a variable that the user added, by the dimensions that it has in the PyMC model."""
    model, coords = recipe.altered.model, {}
    given = model.named_vars_to_dims.get(name) or [None] * (rows.ndim - 1)
    for axis, (dim, size) in enumerate(zip(given, rows.shape[1:], strict=True)):
        labels = (
            recipe.terms_index if dim == "time" else recipe.coords.get(dim, model.coords.get(dim))
        )
        if dim is None or posterior.sizes.get(dim, size) != size:
            dim = f"{name}_dim_{axis}"
        coords[dim] = range(size) if labels is None else list(labels)
    coords = {dim: posterior.get_index(dim) for dim in ("chain", "draw")} | coords
    return xr.DataArray(rows.reshape([len(axis) for axis in coords.values()]), coords, list(coords))


def inference_data(recipe: Recipe, sample: Sample) -> xr.DataTree:
    """Return the draws with all that ArviZ needs to judge them."""
    labels = numbered(*sample.statistics["diverging"].shape)
    log_prior = {
        recipe.public_name(p.name): p.standard.log_density(sample.stated[p.name]) * p.allowed
        for p in recipe.free
        if p.standard is not None
    }
    log_prior |= {name: rows for name, rows in sample.stated.items() if name == _CUSTOM}
    groups = sampled_groups(recipe, sample) | {
        "log_prior": per_draw(recipe, log_prior, labels),
        "observed_data": recipe.observed_data(),
    }
    return xr.DataTree.from_dict(
        groups | log_likelihood_group(recipe, _stated(recipe, sample), labels)
    )
