"""Steady second moments under the power-law kernel, which have no closed form."""

import numpy as np

from senbd_bayes.process.kernels.power import POWER

# Memory is followed this far; what lies beyond adds nothing to the moments in double precision.
_MEMORY = 10**8


def power_law_autocovariance(nu: float, gamma: float, lags: int) -> np.ndarray:
    """Return the autocovariance at lags 0 to `lags`, in units of the mean one-step variance.

    The counts are a linear filter of their uncorrelated one-step errors, so this is the cosine
    transform of ``1 / |1 - nu D(f)|^2``, with D the kernel's transfer function.
    """
    weights, rates = POWER.memory(np.asarray(gamma), _MEMORY, np)
    # Panels shrink towards the peak at zero frequency, and none spans more than two oscillations.
    edges = np.union1d(np.geomspace(1e-12, np.pi, 90), np.linspace(0, np.pi, lags // 4 + 2))
    nodes, node_weights = np.polynomial.legendre.leggauss(16)
    half_widths = np.diff(edges)[:, None] / 2
    frequencies = (edges[:-1, None] + half_widths * (1 + nodes)).ravel()
    step = np.exp(1j * frequencies)
    transfer = sum(weight / (step - rate) for rate, weight in zip(rates, weights, strict=True))
    mass = (half_widths * node_weights).ravel() / np.abs(1 - nu * transfer) ** 2 / np.pi
    return np.array([mass @ np.cos(lag * frequencies) for lag in range(lags + 1)])
