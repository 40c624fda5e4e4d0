"""A recipe's draws as the groups that ArviZ reads."""

import numpy as np
import xarray as xr

from senbd_bayes import __version__
from senbd_bayes.aliases import Values
from senbd_bayes.fits.draws import log_likelihood_group, numbered, per_draw
from senbd_bayes.inference.sampling import Sample
from senbd_bayes.models.spec import BuiltInSpec

# With covariates far from zero, a derived value can be too large for ArviZ to take its moments.
_LARGEST = 1e70
_CUSTOM = "custom_priors"


def _stated(spec: BuiltInSpec, sample: Sample) -> Values:
    return {k: v for k, v in sample.sampled.items() if k != _CUSTOM and k not in spec.additions}


def sampled_groups(spec: BuiltInSpec, sample: Sample) -> dict[str, xr.Dataset]:
    """Return the groups `posterior` and `sample_stats`, which are all that a fit needs."""
    labels, names = numbered(*sample.statistics["diverging"].shape), spec.varying_names()
    values = {k: v for k, v in spec.derive(_stated(spec, sample)).items() if k in names}
    if any(not values[k].max() < _LARGEST for k in values.keys() & {"M0"} - {*spec.estimated}):
        values = {k: v for k, v in values.items() if k not in ("M0", "K0", "L0")}
    posterior = per_draw(spec, values, labels)
    for name in [name for name in spec.additions if name in sample.sampled]:
        posterior[name] = _added(spec, name, sample.sampled[name], posterior)
    posterior.attrs = {"senbd_bayes_version": __version__, **sample.settings}
    statistics = {name: (tuple(labels), values) for name, values in sample.statistics.items()}
    return {"posterior": posterior, "sample_stats": xr.Dataset(statistics, labels)}


def _added(spec: BuiltInSpec, name: str, rows: np.ndarray, posterior: xr.Dataset) -> xr.DataArray:
    """Label a variable that the user added, by the dimensions that it has in the PyMC model."""
    model, coords = spec.altered.model, {}
    given = model.named_vars_to_dims.get(name) or [None] * (rows.ndim - 1)
    for axis, (dim, size) in enumerate(zip(given, rows.shape[1:], strict=True)):
        labels = spec.terms_index if dim == "time" else spec.coords.get(dim, model.coords.get(dim))
        if dim is None or posterior.sizes.get(dim, size) != size:
            dim = f"{name}_dim_{axis}"
        coords[dim] = range(size) if labels is None else list(labels)
    coords = {dim: posterior.get_index(dim) for dim in ("chain", "draw")} | coords
    return xr.DataArray(rows.reshape([len(axis) for axis in coords.values()]), coords, list(coords))


def inference_data(spec: BuiltInSpec, sample: Sample) -> xr.DataTree:
    """Return the draws with all that ArviZ needs to judge them."""
    labels = numbered(*sample.statistics["diverging"].shape)
    log_prior = {
        spec.public_name(p.name): p.standard.log_density(sample.sampled[p.name]) * p.allowed
        for p in spec.free
        if p.standard is not None
    }
    log_prior |= {name: rows for name, rows in sample.sampled.items() if name == _CUSTOM}
    groups = sampled_groups(spec, sample) | {
        "log_prior": per_draw(spec, log_prior, labels),
        "observed_data": spec.observed_data(),
    }
    return xr.DataTree.from_dict(groups | log_likelihood_group(spec, _stated(spec, sample), labels))
