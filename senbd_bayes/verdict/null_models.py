"""The null models: baselines that move, fitted to one series with or without excitation.

A null model's score is its log marginal likelihood. The baseline's coefficients and path are
integrated out by Laplace's approximation, and the few parameters that remain are maximised.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from senbd_bayes.core.families import FIXED_SHAPE, MOVING_SHAPE, Family
from senbd_bayes.verdict.laplace import Noise, Periods, find_mode

# For each kind of drift, the order of the differences of its path that are independent.
ORDERS = {None: 0, "trend": 0, "walk": 1, "smooth": 2}

# The most counts that only start the history, and the shortest gap after which it starts anew.
_WARM_UP = 5
# With a longer memory, or a nu near 1, excitation is itself a walk and imitates any movement.
_MAX_DECAY = 0.5
_MAX_NU_WITH_DRIFT = 0.9
_PATH_COST = 1.0  # for the choice of its variance
_CALM = 1e-3  # the variance of a path outside its episode, over that inside
_DIFFERENCE = 0.02  # the step of the numerical gradient, in rough standard errors


class Season(NamedTuple):
    """A repeating wave: its length in periods, and the number of harmonics in its shape."""

    period: float
    harmonics: int

    @property
    def rounded_period(self) -> str:
        """The length as labels and sentences give it, to one decimal."""
        return f"{round(self.period, 1):g}"


class Baseline(NamedTuple):
    """How a log baseline moves, beyond the design: along a path, by jumps and with seasons.

    `drift` is None, "trend" (a straight line), or a path about such a line: "walk" or "smooth".
    Each of `jumps` is the position in the counts of the first period at a new level. With an
    `episode`, the path moves almost only from its first position to its last.
    """

    drift: str | None = None
    jumps: tuple[int, ...] = ()
    seasons: tuple[Season, ...] = ()
    episode: tuple[int, int] | None = None

    @property
    def name(self) -> str:
        """A label for a table, such as "walk + 2 jumps"."""
        parts = ["curve" if self.drift == "smooth" else (self.drift or "steady")]
        if self.episode:
            parts[0] += " in one episode"
        if self.jumps:
            parts.append("jump" if len(self.jumps) == 1 else f"{len(self.jumps)} jumps")
        parts += [f"season of {season.rounded_period}" for season in self.seasons]
        return " + ".join(parts)


STEADY = Baseline()


class Series(NamedTuple):
    """A series without its unscored ends. Its exposure is scaled to the first scored counts."""

    periods: Periods
    offset: int  # the position of its first period in the caller's counts
    design: np.ndarray  # standardised
    size: int  # the number of scored periods
    mean: float
    spread: float  # how much the log counts vary, which sets the priors' scale
    local_noise: float  # log(1 + omega) if the baseline follows every slow movement
    total_noise: float  # and if it follows none
    normaliser: float  # the part of the log-likelihood that no parameter changes

    @property
    def jump_scale(self) -> float:
        """The prior standard deviation of a jump in the log baseline."""
        return 3 * self.spread

    def wave_scale(self, harmonic: int) -> float:
        """Return the prior standard deviation of the coefficients of a season's harmonic."""
        return self.spread / harmonic

    @property
    def jump_cost(self) -> float:
        """What a jump pays, in log marginal likelihood, for the choice of its period."""
        return math.log(self.size)

    @property
    def season_cost(self) -> float:
        """What a season pays for the choice of its length, and an episode for its ends."""
        return math.log(5 * self.size)


def prepare(
    counts: np.ndarray, exposure: np.ndarray, design: np.ndarray, known: np.ndarray, presample: int
) -> Series | None:
    """Trim and scale a series for its null models; None if there is too little to weigh.

    That is so if under three periods, or only zeros, are scored. `design` is on (term, period),
    and `known` is a given addition to each period's mean.
    """
    observed = np.flatnonzero(~np.isnan(counts))
    scored = np.where(exposure > 0, counts, np.nan)
    scored[:presample] = np.nan
    # What came before the series, or in a long gap, is unknown: the next counts stand in for it.
    restart = np.full(counts.size, np.nan)
    after_gaps = np.flatnonzero(np.diff(observed) > _WARM_UP) + 1
    for stretch in np.split(observed, after_gaps):
        if stretch.size:
            first = stretch[: np.clip(stretch.size // 5, 1, _WARM_UP)]
            restart[first[0]] = counts[first].mean()
            scored[first] = np.nan
    used = np.flatnonzero(~np.isnan(scored))
    if used.size < 3 or not scored[used].any():
        return None

    values = scored[used]
    logs = np.log((np.maximum(values - known[used], 0.2 * values) + 0.5) / exposure[used])
    scaled = np.ones(counts.size)
    scaled[used] = exposure[used] * np.exp(logs[:10].mean())
    varying = design[:, used][np.ptp(design[:, used], axis=1) > 0]
    standardised = np.zeros((len(varying), counts.size))
    standardised[:, used] = (varying - varying.mean(1)[:, None]) / varying.std(1)[:, None]
    # The square root of a Poisson count has variance 1/4, and a second difference six times that.
    roughness = np.mean(np.diff(np.sqrt(values), 2) ** 2) / 1.5

    last_restart = np.flatnonzero(restart[: used[0]] >= 0)[-1]
    kept = slice(last_restart, used[-1] + 1)
    whole = Periods(scored, exposure=scaled, known=known, exciting=counts, restart=restart)
    return Series(
        periods=Periods(*(row[kept].copy() for row in whole)),
        offset=int(last_restart),
        design=standardised[:, kept],
        size=used.size,
        mean=values.mean(),
        spread=np.sqrt(logs.var() + 1 / (values.mean() + 0.1)),
        local_noise=np.log(max(roughness, 1.0)),
        total_noise=np.log(max(values.var() / values.mean(), 1.0)),
        normaliser=MOVING_SHAPE.normalisers(values).sum(),
    )


class Point(NamedTuple):
    """The parameters that are maximised, where the baseline's own are integrated out."""

    noise: float  # log(1 + omega) at the mean count
    log_variance: float = 0.0  # of the path's shocks
    nu: float = 0.0
    decay: float = 0.0


class Fitted(NamedTuple):
    """A null model's score at one point, and the mode of its baseline there."""

    score: float
    point: Point
    family: Family
    state: np.ndarray  # the baseline's coefficients, and then its path
    weights: np.ndarray  # of each period, in the Gaussian model that approximates the mode
    response: np.ndarray  # of that model


def best_of(fits: Iterable[Fitted]) -> Fitted:
    """Return the fit with the highest score."""
    return max(fits, key=lambda fit: fit.score)


def waves(season: Season, periods: int) -> np.ndarray:
    """Return the cosine and the sine of each harmonic in turn, on (term, period)."""
    angles = np.outer(np.arange(1, season.harmonics + 1), np.arange(periods) / season.period)
    angles *= 2 * np.pi
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, periods)


class NullModel:
    """The log marginal likelihood of a series under one baseline, less the cost of its choices.

    It can be fitted with excitation too, to see what that adds to this baseline. A `classical`
    model scores by its maximum likelihood instead, and allows memory of any length.

    Attributes
    ----------
    order : int
        That of the baseline's path, from `ORDERS`; 0 if it has none.
    columns, precisions : numpy.ndarray
        The terms of the log baseline on (term, period), and their coefficients' prior precisions.
    """

    def __init__(self, series: Series, baseline: Baseline, classical: bool = False) -> None:
        self.series = series
        self.baseline = baseline
        self.order = ORDERS[baseline.drift]
        self._classical = classical
        self.columns, scales = _columns_and_scales(series, baseline)
        self.precisions = scales**-2.0
        if classical:
            self.precisions *= 1e-4

        self._cost = len(baseline.jumps) * series.jump_cost
        if self.order:
            self._cost += _PATH_COST
        episodes = 1 if baseline.episode else 0
        self._cost += (len(baseline.seasons) + episodes) * series.season_cost

        time = np.arange(series.periods.scored.size)
        first, last = np.subtract(baseline.episode or (0, np.inf), series.offset)
        self._pace = np.where((time >= first) & (time + self.order <= last), 1.0, _CALM)
        self._first_scored = np.flatnonzero(series.periods.scored >= 0)[:_WARM_UP]
        # A path with less variance than this is lost in Poisson noise, over the whole series.
        self._least_log_variance = -math.log(series.mean + 1) - 2 * self.order * math.log(time.size)

    def fit(self, like: Fitted | None = None) -> Fitted:
        """Return the maximum without excitation, starting from that of a similar baseline."""
        if like is not None:
            return self._fit_from(self._with_calmer_paths(like.point), like.family, excited=False)
        return self._fit_from(self.first_guesses(), MOVING_SHAPE, excited=False)

    def fit_both(self, without: Fitted) -> tuple[Fitted, Fitted]:
        """Return the maxima without excitation and with it, given a fit without."""
        # The dependence may go mostly to the path or mostly to excitation, so both are tried.
        weak = without.point._replace(decay=0.25)
        strong = self._with_calmer_paths(weak._replace(nu=0.5))
        starts = [strong, [weak]] if self.order else [[*strong, weak]]
        fits = [self._fit_from(points, without.family, excited=True) for points in starts]
        for fit in fits:
            # A better point that the longer search came upon is no credit to excitation.
            calm = self.at(fit.point._replace(nu=0.0), fit.family, fit)
            if calm.score > without.score + 0.01:
                without = self.climb(calm, excited=False)
        return without, best_of([without, *map(self._charge_for_nu, fits)])

    def at(self, point: Point, family: Family, near: Fitted | None = None) -> Fitted:
        """Return the model at a point; `near`, a fit of the same model, speeds the search."""
        terms, periods = self.columns.shape
        state = np.full(terms + periods, np.nan) if near is None else near.state.copy()
        working = np.empty((2, periods))
        dispersion = math.expm1(point.noise)
        if family is FIXED_SHAPE:
            dispersion /= self.series.mean
        value, log_determinant = find_mode(
            self.series.periods,
            self.columns,
            self.precisions,
            self.order,
            self.variances(point),
            Noise.of(family),
            dispersion,
            point.nu,
            point.decay,
            state,
            working,
        )
        weights, response = working
        # Excitation learns the first level from the warm-up, so the baseline is excused as much.
        log_determinant -= math.log1p(
            sum(weights[self._first_scored].tolist()) / self.precisions[0]
        )
        occam = 0.0 if self._classical else log_determinant / 2 + self._cost
        score = value - self.series.normaliser - occam
        if not math.isfinite(score):
            score = -1e300
        return Fitted(score, point, family, state, weights, response)

    def climb(self, start: Fitted, excited: bool) -> Fitted:
        """Return the local maximum above a start, in its family; nu and decay move if `excited`."""
        from scipy.optimize import minimize

        is_free = Point(noise=True, log_variance=self.order > 0, nu=excited, decay=excited)
        free = np.flatnonzero(is_free)
        # In units of rough standard errors the optimiser's first guess of the curvature is good.
        errors_of_one_period = Point(noise=1.4, log_variance=8.0, nu=1.2, decay=3.0)
        units = np.array(errors_of_one_period)[free] / math.sqrt(self.series.size)
        least = Point(noise=0.0, log_variance=self._least_log_variance, nu=0.0, decay=0.0)
        most = Point(
            noise=40.0,
            log_variance=2.0,
            nu=_MAX_NU_WITH_DRIFT if self.baseline.drift else 10.0,
            decay=0.99 if self._classical else _MAX_DECAY,
        )
        lower, upper = np.array(least)[free] / units, np.array(most)[free] / units
        values = np.array(start.point)
        best = last = start

        def evaluate(scaled: np.ndarray, near: Fitted) -> Fitted:
            values[free] = np.minimum(np.maximum(scaled, lower), upper) * units
            return self.at(Point(*values.tolist()), start.family, near)

        def loss(scaled: np.ndarray) -> float:
            nonlocal best, last
            last = evaluate(scaled, best)
            best = best_of([best, last])
            return start.score - last.score

        def gradient(scaled: np.ndarray) -> np.ndarray:
            # SLSQP asks for it only where it has just asked for the loss.
            steps = np.where(scaled + _DIFFERENCE > upper, -_DIFFERENCE, _DIFFERENCE)
            scores = [evaluate(scaled + step, last).score for step in np.diag(steps)]
            return (last.score - np.array(scores)) / steps

        minimize(
            loss,
            np.clip(values[free] / units, lower, upper),
            jac=gradient,
            method="SLSQP",
            bounds=list(zip(lower, upper, strict=True)),
            options={"ftol": 0.003, "maxiter": 30},
        )
        return best

    def first_guesses(self) -> list[Point]:
        """Return points without excitation from which to choose a start."""
        local, total = self.series.local_noise, self.series.total_noise
        if not self.order:
            return [Point(noise) for noise in np.linspace(local, total + 1, 5).tolist()]
        rough = min(local - math.log(self.series.mean), 0.0)
        return [*self._with_calmer_paths(Point(local, rough)), Point(local, (rough + 2) / 2)]

    def variances(self, point: Point) -> np.ndarray:
        """Return the variance of the path's shock in each period."""
        return math.exp(point.log_variance) * self._pace

    def _fit_from(self, points: Iterable[Point], family: Family, excited: bool) -> Fitted:
        """Climb from the best of some points, and again in the other family if that is ahead."""
        fit = self.climb(best_of(self.at(point, family) for point in points), excited)
        other = self.at(fit.point, FIXED_SHAPE if family is MOVING_SHAPE else MOVING_SHAPE, fit)
        if other.score > fit.score + 0.1:
            return self.climb(other, excited)
        return best_of([fit, other])

    def _with_calmer_paths(self, point: Point) -> list[Point]:
        """Return a point with its path's variance at several values, down to nearly none."""
        if not self.order:
            return [point]
        grid = np.linspace(point.log_variance, self._least_log_variance + 2, 5)
        return [point._replace(log_variance=value) for value in grid.tolist()]

    def _charge_for_nu(self, fit: Fitted) -> Fitted:
        """Lower a score by Occam's factor for a nu that had to be tuned unusually finely.

        The threshold of the verdict allows for an information of one a period. Where nu stands in
        for a trend, there is far more, and a baseline would pay for such precision.
        """
        step = 0.1 / math.sqrt(self.series.size)
        points = (fit.point._replace(nu=fit.point.nu + k * step) for k in (1, 2))
        near, far = (self.at(point, fit.family, fit).score for point in points)
        information = (2 * near - far - fit.score) / step**2 / self.series.size
        return fit._replace(score=fit.score - math.log(max(information, 1.0)) / 2)


def _columns_and_scales(series: Series, baseline: Baseline) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms of a log baseline on (term, period), and each one's prior scale.

    They are the level, the design, any trend, the jumps and, last, the seasons' waves.
    """
    time = np.arange(series.periods.scored.size)
    terms: list[tuple[np.ndarray, float]] = [(np.ones(time.size), 3.0 + series.spread)]
    terms += [(row, 2 * series.spread) for row in series.design]
    if baseline.drift:
        terms.append((time / time.size, 3 * series.spread))
    terms += [(time >= jump - series.offset, series.jump_scale) for jump in baseline.jumps]
    for season in baseline.seasons:
        for position, row in enumerate(waves(season, time.size)):
            terms.append((row, series.wave_scale(harmonic=1 + position // 2)))
    columns, scales = zip(*terms, strict=True)
    return np.array(columns, dtype=float), np.array(scales)
