"""Which paths of a forecast run with a branching ratio of 1 or more, when nu moves."""

import numpy as np

from senbd_bayes.process.coupling import network_ratio
from senbd_bayes.process.dynamics import Dynamics
from senbd_bayes.process.parameters import spectral_radius


def ever_unsteady(dynamics: Dynamics, paths: int, series: int) -> np.ndarray:
    """Return whether the ratio of all series together reaches 1 in some period, for each path."""
    nu = np.broadcast_to(dynamics.nu, (paths, series, dynamics.nu.shape[-1]))
    peaks = nu.max(axis=2)
    unsteady = peaks.max(axis=1) >= 1
    if not dynamics.edges.size:
        return unsteady
    strengths = np.broadcast_to(dynamics.strengths, (paths, dynamics.edges.shape[1]))
    inflow = np.zeros((paths, series))
    np.add.at(inflow.T, dynamics.edges[0], strengths.T)

    def reaching_one(own: np.ndarray, rows: np.ndarray) -> np.ndarray:
        found = np.zeros(paths, dtype=bool)
        # No ratio is above its matrix's largest row sum, which settles most paths at no cost.
        rows = rows & ((own + inflow).max(axis=1) >= 1)
        if rows.any():
            found[rows] = _ratio(own[rows], dynamics.edges, strengths[rows]) >= 1
        return found

    # The ratio rises with every nu, so the peaks bound it. Series that peak together, as a
    # panel's do, attain the bound; only the others need a look at each period.
    possible = reaching_one(peaks, ~unsteady)
    unsteady |= possible & (nu == peaks[..., None]).all(axis=1).any(axis=1)
    for period in range(nu.shape[2]):
        unsteady |= reaching_one(nu[..., period], possible & ~unsteady)
    return unsteady


def _ratio(own: np.ndarray, edges: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Return the spectral radius for `own` on (path, series) and `strengths` on (path, edge)."""
    if not strengths.any():
        return own.max(axis=1)
    spread, weights = strengths.sum(axis=1), strengths.sum(axis=0) / strengths.sum()
    # A panel's edges are fixed weights times one number, and its matrices too large to fill.
    if np.allclose(strengths, np.outer(spread, weights), rtol=1e-9, atol=0):
        return network_ratio(own, spread, edges, weights)
    matrices = own[..., None] * np.eye(own.shape[1])
    matrices[:, edges[0], edges[1]] += strengths
    return spectral_radius(matrices)
