"""What a count family is, and the compiled loops that are made from one.

A family's functions are about one period, and take the same four numbers:

    count        what was observed; NaN if it is missing
    mean         the recursion's value; with a pool, the expected share of it
    dispersion   the family's parameter, such as omega; 0 if it has none
    pool         the number at risk; 1 if the model has none

The recursion, the simulator and both routes never ask which family they have. They call these
functions through loops whose addresses they are given, and so are compiled once for all families.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import ArrayLike

from senbd_bayes.aliases import ArrayModule, Json, Tensor, TensorLike
from senbd_bayes.backend.jit import (
    Linked,
    array_type,
    by_address,
    compiled,
    inlined,
    linked,
    use_widest_vectors,
)
from senbd_bayes.core.arguments import Domain

# A value, and its gradients in the mean and in the dispersion.
type WithGradient = tuple[float, float, float]
type OfPeriod = Callable[[float, float, float, float], WithGradient]
# The same value in a graph, from ``pytensor.tensor`` and the four numbers as tensors.
type Graph = Callable[[ArrayModule, Tensor, Tensor, Tensor, Tensor], Tensor]

# A smaller mean is taken as this, so that its logarithm is finite.
MIN_MEAN = 1e-100
# Every family that has been made, by the name that saved fits hold.
FAMILIES: dict[str, "Family"] = {}

_NUMBER, _ROW, _TABLE = types.float64, types.float64[::1], array_type(2)
_SCORE_ROW = types.none(*[_ROW] * 7)
_NORMALISE_ROW = types.none(*[_ROW] * 3)
_FEED_TABLE = types.int64(_TABLE, _TABLE, _TABLE, types.float64[:, ::1])
_FEED = types.UniTuple(_NUMBER, 3)(*[_NUMBER] * 4)
_DRAW = _NUMBER(_NUMBER, _NUMBER, _NUMBER, types.npy_rng)
# How compiled code calls the loops at the end of this file: by an address, and their arguments.
call_score_row = by_address(_SCORE_ROW)
call_normalise_row = by_address(_NORMALISE_ROW)
call_feed_table = by_address(_FEED_TABLE)
call_feed = by_address(_FEED)
call_draw = by_address(_DRAW)


class Dispersion(NamedTuple):
    """A family's parameter.

    Attributes
    ----------
    name : str
        Its name in `priors=` and in the posterior.
    domain : Domain
        Its range.
    prior : callable
        From the mean count and the typical pool to its default prior, as
        ``pymc_extras.prior.Prior.to_dict`` writes one.
    omega_per_unit : callable
        From the mean count and the pool to about what one unit of it adds to a count's variance
        over its mean; if that is not linear, at 0. Guesses, the sampler's coordinates and the note
        "no overdispersion" go by this.
    guess : float
        A usual value within its range, from which a panel's search starts.
    """

    name: str
    domain: Domain
    prior: Callable[[np.ndarray, float], Json]
    omega_per_unit: Callable[[Tensor, TensorLike], TensorLike]
    guess: float = 0.3


class Feed(NamedTuple):
    """What a period feeds to the recursion, which excites the later periods.

    `compiled` is an `inlined` function, which also returns the gradients; `graph` defines it. The
    loops first call it with a mean of NaN. Only the periods for which that gives NaN must wait for
    their means, which is the slower way.
    """

    compiled: OfPeriod
    graph: Graph


@inlined
def _feed_count(count: float, mean: float, dispersion: float, pool: float) -> WithGradient:
    if math.isnan(count):
        return mean, 1.0, 0.0
    return 0.0 if count < 0 else count, 0.0, 0.0


def _feed_count_graph(
    pt: ArrayModule, count: Tensor, mean: Tensor, dispersion: Tensor, pool: Tensor
) -> Tensor:
    return pt.switch(pt.isnan(count), mean, pt.maximum(count, 0))


@inlined
def _no_normaliser(count: float, pool: float) -> float:
    return 0.0


# A count feeds itself, and a missing one its mean.
WHOLE_COUNT = Feed(_feed_count, _feed_count_graph)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Family:
    """The distribution of a count given its mean. Making one enters it in `FAMILIES`.

    Attributes
    ----------
    name : str
        What saved fits hold.
    formula : str
        One line of the model's description.
    graph : callable
        The log-probability of a count as PyTensor code, which defines the family.
    term : callable
        The same as an `inlined` function, with its gradients in the mean and in the dispersion.
        Without branches or calls of the C library it is vectorised, and several times faster.
    draw : callable
        An `inner` function from the mean, the dispersion, the pool and a generator to a count.
    variance : callable
        From arrays of the mean count, the dispersion and the pool to the count's variance.
    dispersion : Dispersion, optional
        Its parameter, if it has one.
    feed : Feed
        What a period feeds to the recursion.
    max_mean : float
        The recursion's value is held at or below this: 1 if it is a share of a pool.
    normaliser : callable, optional
        An `inlined` function of the count and the pool, which `term` leaves for its callers to
        subtract. It has no gradient, so a sampler can do without it.
    zero_is_linear : bool
        Whether the term of a zero is in proportion to its mean, which speeds up sparse series.
    """

    name: str
    formula: str
    graph: Graph
    term: OfPeriod
    draw: Callable[[float, float, float, np.random.Generator], float]
    variance: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    dispersion: Dispersion | None = None
    feed: Feed = WHOLE_COUNT
    max_mean: float = math.inf
    normaliser: Callable[[float, float], float] = _no_normaliser
    zero_is_linear: bool = False

    def __post_init__(self) -> None:
        if FAMILIES.setdefault(self.name, self) is not self:
            raise AssertionError(f"Two families are named {self.name!r}.")

    def __repr__(self) -> str:
        return f"Family({self.name!r})"

    def __reduce__(self) -> tuple[object, ...]:
        return _family_named, (self.name,)  # Another process has compiled loops of its own.

    @property
    def parameter(self) -> str | None:
        """The name of the dispersion, if there is one."""
        return self.dispersion.name if self.dispersion else None

    def omega(self, mean: Tensor, dispersion: TensorLike, pool: TensorLike) -> TensorLike:
        """Return about how far a count's variance over its mean exceeds 1."""
        if self.dispersion is None:
            return dispersion
        return dispersion * self.dispersion.omega_per_unit(mean, pool)

    def normalisers(self, counts: np.ndarray, pool: ArrayLike = 1.0) -> np.ndarray:
        """Return `normaliser` for each count of an array, or zero where it is missing."""
        pools, terms = np.full(counts.shape, pool, dtype=float), np.zeros(counts.size)
        _normalise(self.normalise_row().load(), counts.flatten(), pools.flatten(), terms)
        return -terms.reshape(counts.shape)

    def score_row(self, with_gradient: bool = True) -> Linked:
        """Return `term` as a loop over one series, for `call_score_row`."""
        return _score_row_loop(self.term, with_gradient)

    def normalise_row(self) -> Linked:
        """Return `normaliser` as a loop over one series, for `call_normalise_row`."""
        return _normalise_row_loop(self.normaliser)

    def feed_table(self) -> Linked:
        """Return `feed` as a loop over all series and periods, for `call_feed_table`."""
        return _feed_table_loop(self.feed.compiled)

    def feed_period(self) -> Linked:
        """Return `feed` in the form that `call_feed` takes."""
        return _feed_loop(self.feed.compiled)

    def draw_period(self) -> Linked:
        """Return `draw` in the form that `call_draw` takes."""
        return _draw_loop(self.draw)


def _family_named(name: str) -> Family:
    return FAMILIES[name]


# ---- Mathematics that the families share


@inlined
def stirling_error(inverse: float) -> float:
    """Return ``lgamma(z) - (z - 1/2) log z + z - log(2 pi)/2`` from ``1/z``, for ``z >= 8``."""
    q = inverse * inverse
    series = 1 / 1680 - q * (1 / 1188 - q * (691 / 360360 - q / 156))
    return inverse * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * series)))


_SMALL_NORMALISERS = np.array(
    [0.0]
    + [math.lgamma(x + 1) - x * math.log(x) + x for x in range(1, 16)]
    + [0.5 * math.log(2 * math.pi * x) + stirling_error(1 / x) for x in range(16, 1024)]
)


@inlined
def count_normaliser(count: float, pool: float) -> float:
    """Return ``lgamma(x + 1) - x log x + x``, or zero for a missing count.

    A log-probability without it has no term of the size of ``lgamma(x)``, and keeps its digits.
    """
    if count >= _SMALL_NORMALISERS.size:
        return 0.5 * math.log(2 * math.pi * count) + stirling_error(1 / count)
    # A narrow, unsigned index spares the check for a negative one.
    return _SMALL_NORMALISERS[np.uint32(np.int32(count if count > 0 else 0.0))]


@inlined
def entry(table: np.ndarray, i: int, t: int) -> float:
    """Return the value for series i and period t, where an axis of length 1 stands for all."""
    return table[min(i, table.shape[0] - 1), min(t, table.shape[1] - 1)]


# ---- The loops. Each is compiled on first use, once for each function that it encloses.


@cache
def _score_row_loop(term: OfPeriod, with_gradient: bool) -> Linked:
    @inlined
    def store(
        count: float,
        t: int,
        found: WithGradient,
        terms: np.ndarray,
        grad_mean: np.ndarray,
        grad_dispersion: np.ndarray,
    ) -> None:
        known = not math.isnan(count)
        terms[t] = found[0] if known else 0.0
        if with_gradient:
            grad_mean[t] = found[1] if known else 0.0
            grad_dispersion[t] = found[2] if known else 0.0

    @linked(_SCORE_ROW)
    def score_row(
        counts: np.ndarray,
        means: np.ndarray,
        dispersion: np.ndarray,
        pool: np.ndarray,
        terms: np.ndarray,
        grad_mean: np.ndarray,
        grad_dispersion: np.ndarray,
    ) -> None:
        """Write each count's term and gradients, or zeros where it is missing.

        `dispersion` and `pool` both hold one number, or both hold one for each period.
        """
        use_widest_vectors()
        if dispersion.size == 1:  # All that depends on those two alone then leaves the loop.
            spread, size = dispersion[0], pool[0]
            for t in range(counts.size):
                found = term(counts[t], means[t], spread, size)
                store(counts[t], t, found, terms, grad_mean, grad_dispersion)
        else:
            for t in range(counts.size):
                found = term(counts[t], means[t], dispersion[t], pool[t])
                store(counts[t], t, found, terms, grad_mean, grad_dispersion)

    return score_row


@cache
def _normalise_row_loop(normaliser: Callable[[float, float], float]) -> Linked:
    @linked(_NORMALISE_ROW)
    def normalise_row(counts: np.ndarray, pool: np.ndarray, terms: np.ndarray) -> None:
        """Subtract from the term of each count that is not missing; `pool` may be one number."""
        for t in range(counts.size):
            found = normaliser(counts[t], pool[min(t, pool.size - 1)])
            terms[t] -= 0.0 if math.isnan(counts[t]) else found

    return normalise_row


@compiled
def _normalise(address: int, counts: np.ndarray, pool: np.ndarray, terms: np.ndarray) -> None:
    call_normalise_row(address, counts, pool, terms)


@cache
def _feed_table_loop(feed: OfPeriod) -> Linked:
    @linked(_FEED_TABLE)
    def feed_table(
        counts: np.ndarray, dispersion: np.ndarray, pool: np.ndarray, fed: np.ndarray
    ) -> int:
        """Write what each period feeds, or NaN if that needs its mean; return how many do."""
        waiting = 0
        for i in range(fed.shape[0]):
            for t in range(fed.shape[1]):
                value = feed(counts[i, t], math.nan, entry(dispersion, i, t), entry(pool, i, t))[0]
                fed[i, t] = value
                waiting += math.isnan(value)
        return waiting

    return feed_table


@cache
def _feed_loop(feed: OfPeriod) -> Linked:
    @linked(_FEED)
    def feed_period(count: float, mean: float, dispersion: float, pool: float) -> WithGradient:
        return feed(count, mean, dispersion, pool)

    return feed_period


@cache
def _draw_loop(draw: Callable[[float, float, float, np.random.Generator], float]) -> Linked:
    @linked(_DRAW)
    def draw_period(mean: float, dispersion: float, pool: float, rng: np.random.Generator) -> float:
        return draw(mean, dispersion, pool, rng)

    return draw_period
