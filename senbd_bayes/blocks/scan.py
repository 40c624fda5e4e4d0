"""The definition of the block, in PyTensor: a scan for the means, and each count's log-probability.

Compiled loops are held to these graphs. The inputs are those of `process.recursion`.
"""

from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.tensor.special import betaln

from senbd_bayes.process.distributions import FIXED_SHAPE, POISSON


def _spread(table: Any, rows: Any, columns: Any) -> Any:
    """Broadcast the axes of length 1, which PyTensor does only if it knows them in advance."""
    return table[pt.arange(rows) % table.shape[0]][:, pt.arange(columns) % table.shape[1]]


def _remember(state: Any, rates: Any, values: Any) -> Any:
    lags = state.shape[1] - rates.shape[1]
    shifted = pt.concatenate([values[:, None], state], axis=1)[:, :lags]
    return pt.concatenate([shifted, rates * state[:, lags:] + values[:, None]], axis=1)


def _step(count: Any, baseline: Any, nu: Any, own: Any, cross: Any, *fixed: Any) -> list[Any]:
    shares, rates, edges, strengths, past, cap = fixed

    def inflow(counts: Any) -> Any:
        return pt.zeros_like(counts)[edges[0]].inc(strengths * counts[edges[1]])

    remembered = past + (shares * own).sum(axis=1)
    from_others = inflow(past) + (shares * cross).sum(axis=1)
    mean = pt.minimum(baseline + nu * remembered + from_others, cap)
    fed = pt.switch(pt.isnan(count), mean, pt.maximum(count, 0))
    states = _remember(own, rates, fed - past), _remember(cross, rates, inflow(fed - past))
    return [*states, mean, remembered, fed]


def scan_means(
    counts: Any, baseline: Any, nu: Any, shares: Any, rates: Any, *others: Any
) -> list[Any]:
    """Return the means, each series' remembered own counts, and the counts that were fed back.

    The states hold the counts' excess over `past`, which every count before the first equals.
    """
    edges, strengths, past, cap = others
    series, periods = counts.shape
    empty = pt.zeros((series, shares.shape[1]))
    memory = [_spread(table, series, table.shape[1]) for table in (shares, rates)]
    outputs = pytensor.scan(
        _step,
        sequences=[counts.T, *(_spread(table, series, periods).T for table in (baseline, nu))],
        outputs_info=[empty, empty, None, None, None],
        non_sequences=[*memory, edges, strengths, _spread(past, series, 1)[:, 0], cap],
        strict=True,
        return_updates=False,
    )
    return [output.T for output in outputs[2:]]


def count_terms(family: Any, counts: Any, scored: Any, means: Any, dispersion: Any) -> list[Any]:
    """Return each term, and its slopes in the mean and in the dispersion; zero where not scored."""
    dispersion = _spread(dispersion, *counts.shape)
    x, mean = pt.switch(scored, pt.maximum(counts, 0), 0.0), pt.maximum(means, 1e-100)
    omega = dispersion * pt.switch(pt.eq(family, FIXED_SHAPE), mean, 1.0)
    is_poisson = pt.eq(family, POISSON) | (omega <= 0)
    omega = pt.switch(is_poisson, 1.0, omega)
    shape = mean / omega
    negative_binomial = (
        pt.gammaln(x + shape)
        - pt.gammaln(shape)
        + x * pt.log(omega)
        - (x + shape) * pt.log1p(omega)
    )
    terms = pt.switch(is_poisson, x * pt.log(mean) - mean, negative_binomial) - pt.gammaln(x + 1)
    terms = pt.switch((counts < 0) | ((means <= 0) & (counts > 0)), -float("inf"), terms)
    terms = pt.switch(scored, terms, 0.0)
    return [terms, *pt.grad(terms.sum(), [means, dispersion])]


def share_terms(counts: Any, scored: Any, pool: Any, shares: Any, rho: Any) -> list[Any]:
    """Return the beta-binomial's terms, and their slopes in the share and in `rho`."""
    pool, rho = (_spread(table, *counts.shape) for table in (pool, rho))
    x, full = pt.switch(scored, counts, 0.0), shares >= 1
    p, rest = pt.switch(full, 0.5, shares), pool - x
    total = 1 / pt.switch(rho > 0, rho, 0.5) - 1
    mixed = betaln(x + p * total, rest + (1 - p) * total) - betaln(p * total, (1 - p) * total)
    terms = pt.switch(rho > 0, mixed, x * pt.log(p) + rest * pt.log1p(-p))
    terms += pt.gammaln(pool + 1) - pt.gammaln(x + 1) - pt.gammaln(rest + 1)
    terms = pt.switch(full, 0.0, terms)
    impossible = (x < 0) | (rest < 0) | (full & (rest > 0))
    terms = pt.switch(scored, pt.switch(impossible, -float("inf"), terms), 0.0)
    return [terms, *pt.grad(terms.sum(), [shares, rho])]
