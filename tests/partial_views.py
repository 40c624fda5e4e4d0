"""Two count families that the package does not have, made without touching it.

In each, what a period feeds to the recursion is its expected whole count given what was seen, which
depends on its mean.
"""

import math

import numpy as np

import senbd_bayes as sb
from senbd_bayes.backend.jit import inlined, inner
from senbd_bayes.core.arguments import NOT_NEGATIVE
from senbd_bayes.core.families import FIXED_SHAPE, POISSON, Family
from senbd_bayes.core.families.family import Dispersion, Feed

# ---- A reported share: negative binomial counts, of which each event is seen with chance SHARE

SHARE = 0.5
whole_term, whole_draw = FIXED_SHAPE.term, FIXED_SHAPE.draw


def thinned_graph(pt, count, mean, clumping, pool):
    return FIXED_SHAPE.graph(pt, count, SHARE * mean, clumping, pool)


@inlined
def thinned_term(count, mean, clumping, pool):
    value, grad_mean, grad_clumping = whole_term(count, SHARE * mean, clumping, pool)
    return value, SHARE * grad_mean, grad_clumping


def thinned_feed_graph(pt, count, mean, clumping, pool):
    seen = pt.switch(pt.isnan(count), 0.0, count)
    rest = (1 - SHARE) * mean * (1 + clumping * seen) / (1 + clumping * SHARE * mean)
    return pt.switch(pt.isnan(count), mean, seen + rest)


@inlined
def thinned_feed(count, mean, clumping, pool):
    if math.isnan(count):
        return mean, 1.0, 0.0
    above, below = 1 + clumping * count, 1 + clumping * SHARE * mean
    grad_clumping = (1 - SHARE) * mean * (count - SHARE * mean) / below**2
    return count + (1 - SHARE) * mean * above / below, (1 - SHARE) * above / below**2, grad_clumping


@inner
def thinned_draw(mean, clumping, pool, rng):
    return whole_draw(SHARE * mean, clumping, pool, rng)


HALF_REPORTED = Family(
    name="half_reported",
    formula="NegativeBinomial(mean M_t / 2, shape 1 / clumping)",
    graph=thinned_graph,
    term=thinned_term,
    normaliser=FIXED_SHAPE.normaliser,
    feed=Feed(thinned_feed, thinned_feed_graph),
    draw=thinned_draw,
    variance=lambda mean, clumping, pool: SHARE * mean * (1 + clumping * SHARE * mean),
    dispersion=Dispersion(
        name="clumping",
        domain=NOT_NEGATIVE,
        prior=lambda mean, pool: {"dist": "HalfNormal", "kwargs": {"sigma": 0.5}},
        omega_per_unit=lambda mean, pool: mean,
    ),
)


class HalfReported(sb.SENBD):
    title = "Half reported"
    _family = HALF_REPORTED


# ---- A range: Poisson counts that are rounded down to a multiple of BAND

BAND = 5


def band_graph(pt, count, mean):
    """The log-probability of the band, and the mean count within it."""
    logs = pt.stack([POISSON.graph(pt, count + k, mean, 0, 1) for k in range(BAND)])
    total = pt.logsumexp(logs, axis=0)
    return total, count + sum(k * pt.exp(logs[k] - total) for k in range(BAND))


@inlined
def band(count, mean):
    """The same, and the variance within the band."""
    chance, total, first, second = 1.0, 0.0, 0.0, 0.0
    for k in range(BAND):
        total, first, second = total + chance, first + k * chance, second + k * k * chance
        chance *= mean / (count + k + 1)
    log_lowest = count * math.log(mean) - mean - math.lgamma(count + 1)
    above = first / total
    return log_lowest + math.log(total), count + above, second / total - above**2


@inlined
def banded_term(count, mean, dispersion, pool):
    value, within, _ = band(count, mean)
    return value, within / mean - 1, 0.0


def banded_feed_graph(pt, count, mean, dispersion, pool):
    _, within = band_graph(pt, pt.switch(pt.isnan(count), 0.0, count), mean)
    return pt.switch(pt.isnan(count), mean, within)


@inlined
def banded_feed(count, mean, dispersion, pool):
    if math.isnan(count):
        return mean, 1.0, 0.0
    _, within, variance = band(count, mean)
    return within, variance / mean, 0.0


@inner
def banded_draw(mean, dispersion, pool, rng):
    return float(rng.poisson(mean) // BAND * BAND)


IN_BANDS = Family(
    name="in_bands",
    formula="Poisson(mean M_t), rounded down to a multiple of 5",
    graph=lambda pt, count, mean, dispersion, pool: band_graph(pt, count, mean)[0],
    term=banded_term,
    feed=Feed(banded_feed, banded_feed_graph),
    draw=banded_draw,
    variance=lambda mean, dispersion, pool: mean + np.var(np.arange(BAND)),
)


class InBands(sb.Hawkes):
    title = "In bands"
    _family = IN_BANDS
