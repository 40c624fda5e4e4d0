"""What a process settles to: its branching ratio, its means and its correlations."""

from typing import TYPE_CHECKING

import numpy as np

from senbd_bayes.aliases import ArrayModule, Tensor
from senbd_bayes.core.kernels import POWER, KernelStates

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_TOLERANCE = 1e-6
_STEPS, _MOST_ROUNDS = 20, 500
# So many values stay in the processor's cache.
_VALUES_A_BATCH = 30_000
_FREQUENCIES = 256
# A power law is followed this far; what lies beyond adds nothing to the moments.
_MEMORY = 10**8


# ---- Series that excite one another


def spectral_radius(branching: Tensor, xp: ArrayModule = np) -> Tensor:
    """Return nu for each of a stack of dense branching matrices."""
    eigenvalues = np.linalg.eigvals(branching) if xp is np else xp.linalg.eig(branching)[0]
    return abs(eigenvalues).max(axis=-1)


def dense_ratio(own: np.ndarray, edges: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Return the spectral radius for `own` on (draw, series) and `strengths` on (draw, edge)."""
    matrices = own[..., None] * np.eye(own.shape[1])
    targets, sources = edges
    matrices[:, targets, sources] += strengths
    return spectral_radius(matrices)


def _matrix(edges: np.ndarray, weights: np.ndarray, size: int) -> "csr_array":
    from scipy import sparse

    return sparse.csr_array((weights, tuple(edges)), shape=(size, size))


def network_ratio(
    own: np.ndarray, spread: np.ndarray, edges: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the spectral radius of ``diag(own) + spread A`` for `own` on (draw, series).

    A is sparse, with `weights` on `edges`, and the cost grows only with their number.
    """
    from scipy.sparse.csgraph import connected_components

    size = own.shape[1]
    # An edge that lies on no circle changes no eigenvalue, and would slow the iteration.
    _, groups = connected_components(_matrix(edges, weights, size), connection="strong")
    circular = groups[edges[0]] == groups[edges[1]]
    if not circular.any():
        return own.max(axis=1)
    matrix, lowest = _matrix(edges[:, circular], weights[circular], size), own.min(axis=1)
    excess = own.T - lowest
    if not excess.any():
        return lowest + spread * _iterate(np.zeros((size, 1)), np.ones(1), matrix)
    step = max(_VALUES_A_BATCH // size, 1)
    batches = (slice(start, start + step) for start in range(0, len(own), step))
    return lowest + np.concatenate([_iterate(excess[:, b], spread[b], matrix) for b in batches])


def _iterate(own: np.ndarray, spread: np.ndarray, matrix: "csr_array") -> np.ndarray:
    """Run the power method for `own` on (series, draw), until each draw has settled."""
    bound = (own + spread * matrix.sum(axis=1)[:, None]).max(axis=0).clip(1e-300)
    own, spread = np.ascontiguousarray(own / bound), spread / bound
    radius, active, vector = np.ones(len(bound)), np.arange(len(bound)), np.ones(own.shape)
    for _ in range(_MOST_ROUNDS):
        # Without a shift, the vector of a chain or a grid would swing for ever.
        shifted = own + np.maximum(radius[active], 1e-6) / 5
        for _ in range(_STEPS):
            vector = shifted * vector + spread * (matrix @ vector)
        vector /= np.linalg.norm(vector, axis=0)
        image = own * vector + spread * (matrix @ vector)
        radius[active] = found = (vector * image).sum(axis=0)
        going = np.linalg.norm(image - found * vector, axis=0) > _TOLERANCE * found
        if not going.any():
            break
        active, spread = active[going], spread[going]
        own, vector = own.compress(going, axis=1), vector.compress(going, axis=1)
    return radius * bound


def steady_means(
    baseline: np.ndarray, own: np.ndarray, edges: np.ndarray, strengths: np.ndarray
) -> np.ndarray:
    """Return each series' long-run mean; all are infinite unless the whole is steady."""
    endless = np.full(len(own), np.inf)
    if own.max() >= 1:
        return endless
    if not strengths.size:
        return baseline / (1 - own)
    from scipy import sparse
    from scipy.sparse.linalg import splu

    remainder = sparse.diags_array(1 - own) - _matrix(edges, strengths, len(own))
    try:
        solve = splu(remainder.tocsc()).solve
    except RuntimeError:  # It is singular.
        return endless
    # The spectral radius is below 1 just when a positive baseline gives positive means.
    return solve(baseline) if (solve(np.ones(len(own))) > 0).all() else endless


# ---- The urn


def long_run_defaults(
    p0: np.ndarray, nu: np.ndarray, rho: np.ndarray, kernel: KernelStates, pool: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the long-run default probability and correlation of each draw, in a constant pool.

    Below ``p0 + nu = 1`` the cap on the probability never binds, and the process is linear. From
    there on the whole pool ends up defaulting together in every period, and both are given as 1.
    """
    settles = p0 + nu < 1
    nu = np.where(settles, nu, 0.0)
    # The variance of p_t, as a multiple of the mean of p_t (1 - p_t).
    swings = _echo(nu, kernel) * (rho + (1 - rho) / pool)
    correlation = rho + (1 - rho) * swings / (1 + swings)
    return np.where(settles, p0 / (1 - nu), 1.0), np.where(settles, correlation, 1.0)


def _echo(nu: np.ndarray, kernel: KernelStates) -> np.ndarray:
    """Return the sum of the squares of a surprise's effects on all later means, by Parseval."""
    weights, decays = kernel
    lags, total = weights.shape[-1] - decays.shape[-1], np.zeros(np.shape(nu))
    # The frequency t - sin t crowds the points near zero, where a long memory has its peak.
    for t in (np.arange(_FREQUENCIES) + 0.5) * np.pi / _FREQUENCIES:
        z = np.exp(-1j * (t - np.sin(t)))
        explicit = (weights[..., :lags] * z ** np.arange(lags)).sum(axis=-1)
        gain = nu * z * (explicit + (weights[..., lags:] / (1 - decays * z)).sum(axis=-1))
        total += abs(gain / (1 - gain)) ** 2 * (1 - np.cos(t))
    return total / _FREQUENCIES


# ---- The power law, whose moments have no closed form


def power_law_autocovariance(nu: float, gamma: float, lags: int) -> np.ndarray:
    """Return the autocovariance at lags 0 to `lags`, in units of the mean one-step variance.

    The counts are a linear filter of their uncorrelated one-step errors, so this is the cosine
    transform of ``1 / |1 - nu D(f)|^2``, with D the kernel's transfer function.
    """
    weights, decays = POWER.states(np.asarray(gamma), _MEMORY, np)
    # Panels shrink towards the peak at zero frequency, and none spans more than two oscillations.
    edges = np.union1d(np.geomspace(1e-12, np.pi, 90), np.linspace(0, np.pi, lags // 4 + 2))
    nodes, node_weights = np.polynomial.legendre.leggauss(16)
    half_widths = np.diff(edges)[:, None] / 2
    frequencies = (edges[:-1, None] + half_widths * (1 + nodes)).ravel()
    step = np.exp(1j * frequencies)
    transfer = sum(weight / (step - decay) for decay, weight in zip(decays, weights, strict=True))
    mass = (half_widths * node_weights).ravel() / np.abs(1 - nu * transfer) ** 2 / np.pi
    return np.array([mass @ np.cos(lag * frequencies) for lag in range(lags + 1)])
