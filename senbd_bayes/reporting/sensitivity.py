"""How much a posterior owes to its priors."""

import warnings

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.fit import Fit

# The threshold of Kallioinen, Paananen, Bürkner and Vehtari (2024), which ArviZ uses too.
SENSITIVE = 0.05
_SAME_INTERVAL = 0.7


def _estimated(fit: Fit, draws: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return a column of `draws` for nu and for each entry that was sampled."""
    spec = fit.draws.spec
    names = [
        n
        for n in dict.fromkeys(["nu", *spec.estimated])
        if n in draws and "time" not in spec.dims(n)
    ]
    varies = spec.entries({name: np.ptp(fit.draws.named[name], axis=0) for name in names})
    columns = [draws[name].reshape(len(draws[name]), -1) for name in names]
    table = pd.DataFrame(np.hstack(columns), columns=list(varies))
    return table.loc[:, [spread > 0 for spread in varies.values()]]


def has_log_prior(fit: Fit) -> bool:
    """Return whether the prior's density is known at each draw, as power-scaling needs."""
    return "log_prior" in fit.idata.children


def power_scaling(fit: Fit) -> pd.DataFrame | None:
    """Return each estimate's sensitivity to the `prior` and `likelihood`; None if priors are flat.

    A flat prior is the same at any power, so its zeros would be false comfort.
    """
    spec, shape, dims = fit.draws.spec, fit.draws.shape, ("chain", "draw")
    if not has_log_prior(fit):
        return None
    terms = fit.idata["log_prior"].data_vars.values()
    log_prior = np.sum([term.to_numpy().reshape(*shape, -1).sum(axis=2) for term in terms], axis=0)
    if any(parameter.name == "past" and parameter.has_pole for parameter in spec.free):
        # The least power would change such a density utterly, but not that of the logarithm.
        log_prior = log_prior + np.log(fit.draws.sampled["past"]).reshape(shape)
    draws = _estimated(fit, fit.draws.named)
    if draws.empty or np.ptp(log_prior) < 1e-9:
        return None
    # Only the sum matters here, and a long series does not store its terms.
    blocks = spec.log_likelihood_blocks(fit.draws.sampled)
    log_likelihood = np.sum([block.sum(axis=1) for block in blocks], axis=0).reshape(shape)
    groups = {
        "posterior": ((*dims, "entry"), draws.to_numpy().reshape(*shape, -1)),
        "log_prior": (dims, log_prior - log_prior.mean()),
        "log_likelihood": (dims, log_likelihood - log_likelihood.mean()),
    }
    tree = xr.DataTree.from_dict({name: xr.Dataset({"all": v}) for name, v in groups.items()})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # ArviZ's own use of xarray.
        columns = {
            group: arviz_stats.psense(tree, group=group, sample_dims=dims)["all"].to_numpy()
            for group in ("prior", "likelihood")
        }
    return pd.DataFrame(columns, index=draws.columns)


def unmoved(fit: Fit, prior: dict[str, np.ndarray]) -> list[str]:
    """Return the estimates whose 90% interval is much the same as under the prior."""
    tables = [_estimated(fit, draws) for draws in (fit.draws.named, prior)]
    _, lower, upper = np.stack([median_and_interval(t.to_numpy(), 0.9) for t in tables], axis=1)
    shared, spanned = upper.min(axis=0) - lower.max(axis=0), upper.max(axis=0) - lower.min(axis=0)
    return tables[0].columns[shared > _SAME_INTERVAL * spanned].tolist()


def boxed(fit: Fit) -> list[str]:
    """Return the parameters of unlimited range whose uniform prior cuts that range short."""
    spec = fit.draws.spec
    return [
        p.name
        for p in spec.free
        if p.prior and p.prior["dist"] == "Uniform" and np.isinf(p.domain.upper)
    ]
