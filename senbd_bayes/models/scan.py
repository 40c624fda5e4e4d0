"""The likelihood as a PyTensor scan: the definition that the compiled loops are held to.

It reads the parameter vector and the table of `process.layout`, and runs on any back end.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from senbd_bayes.process import kernels
from senbd_bayes.process.distributions import FIXED_SHAPE, POISSON
from senbd_bayes.process.layout import Structure, split_parameters, split_table


def _states(kind: int, shape: Any, count: int) -> tuple[Any, Any]:
    """Return the rates and weights of the kernel's states, on (series, state)."""
    shape = shape[:, None]
    if kind == kernels.EXPONENTIAL:
        return shape, 1 - shape
    gamma = pt.minimum(shape, kernels.MAX_GAMMA)
    log_u = np.log(kernels.GRID_TOP) - kernels.GRID_STEP * np.arange(count)
    weights = pt.exp(gamma * log_u - np.exp(log_u))
    weights /= pt.switch(log_u == log_u[-1], -pt.expm1(-gamma * kernels.GRID_STEP), 1.0)
    weights /= weights.sum(axis=1, keepdims=True) * kernels.total_weight(kind, shape, pt)
    return pt.as_tensor(np.exp(-np.exp(log_u))), weights


def scan_terms(structure: Structure, states: int, vector: Any, table: Any) -> Any:
    """Return each period's weighted log-likelihood, summed over the series."""
    series = structure.series
    M0, branching, shape, dispersion, coef = split_parameters(vector, series)
    counts, weights, exposure, design = split_table(table, series)
    baseline = M0[:, None] * exposure
    if structure.terms:
        baseline *= pt.exp(coef.reshape((series, structure.terms)) @ design)
    missing = pt.isnan(counts)
    counts = pt.switch(missing, 0.0, counts)

    def step(
        count: Any, absent: Any, level: Any, state: Any, rates: Any, shares: Any, matrix: Any
    ) -> tuple[Any, Any]:
        mean = level + (shares * state).sum(axis=1)
        offspring = (matrix * pt.switch(absent, mean, count)).sum(axis=1)
        return pt.specify_shape(rates * state + offspring[:, None], (series, states)), mean

    _, means = pytensor.scan(
        step,
        sequences=[counts.T, missing.T, baseline.T],
        outputs_info=[pt.zeros((series, states)), None],
        non_sequences=[
            *_states(structure.kernel, shape, states),
            branching.reshape((series, series)),
        ],
        strict=True,
        return_updates=False,
    )
    means = means.T
    poisson = pm.logp(pm.Poisson.dist(means), counts)
    if structure.family == POISSON:
        return (weights * poisson).sum(axis=0)
    omega = dispersion[:, None] * (means if structure.family == FIXED_SHAPE else 1.0)
    positive = pt.switch(omega > 0, omega, 1.0)
    terms = pm.logp(pm.NegativeBinomial.dist(n=means / positive, p=1 / (1 + positive)), counts)
    return (weights * pt.switch(omega > 0, terms, poisson)).sum(axis=0)
