"""What follows from a sparse branching matrix, at a cost that grows with its edges."""

from typing import Any

import numpy as np

_TOLERANCE = 1e-6
_STEPS, _MOST_ROUNDS = 20, 500
# So many values stay in the processor's cache.
_VALUES_A_BATCH = 30_000


def _matrix(edges: np.ndarray, weights: np.ndarray, size: int) -> Any:
    from scipy import sparse

    return sparse.csr_array((weights, tuple(edges)), shape=(size, size))


def network_ratio(
    own: np.ndarray, spread: np.ndarray, edges: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the spectral radius of ``diag(own) + spread A`` for `own` on (draw, series)."""
    from scipy.sparse.csgraph import connected_components

    size = own.shape[1]
    # An edge that lies on no circle changes no eigenvalue, and would slow the iteration.
    _, groups = connected_components(_matrix(edges, weights, size), connection="strong")
    if not (circular := groups[edges[0]] == groups[edges[1]]).any():
        return own.max(axis=1)
    matrix, lowest = _matrix(edges[:, circular], weights[circular], size), own.min(axis=1)
    if not (excess := own.T - lowest).any():
        return lowest + spread * _iterate(np.zeros((size, 1)), np.ones(1), matrix)
    step = max(_VALUES_A_BATCH // size, 1)
    batches = (slice(start, start + step) for start in range(0, len(own), step))
    return lowest + np.concatenate([_iterate(excess[:, b], spread[b], matrix) for b in batches])


def _iterate(own: np.ndarray, spread: np.ndarray, matrix: Any) -> np.ndarray:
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
