"""Baselines that move, fitted to one series with or without excitation."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from senbd_bayes.core.families import FIXED_SHAPE, MOVING_SHAPE, log_normaliser
from senbd_bayes.verdict.laplace import Periods, find_mode

WARM_UP = 5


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
    normaliser: float


def prepare(
    counts: np.ndarray, exposure: np.ndarray, design: np.ndarray, known: np.ndarray, presample: int
) -> Series | None:
    """Return the series to be weighed; None if under three periods, or only zeros, are scored."""
    observed = np.flatnonzero(~np.isnan(counts))
    scored = np.where(exposure > 0, counts, np.nan)
    scored[:presample] = np.nan
    # What came before the series, or in a long gap, is unknown: the next counts stand in for it.
    restart = np.full(counts.size, np.nan)
    for stretch in np.split(observed, np.flatnonzero(np.diff(observed) > WARM_UP) + 1):
        if stretch.size:
            first = stretch[: np.clip(stretch.size // 5, 1, WARM_UP)]
            restart[first[0]], scored[first] = counts[first].mean(), np.nan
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

    kept = slice(np.flatnonzero(restart[: used[0]] >= 0)[-1], used[-1] + 1)
    rows = (scored, scaled, known, counts, restart)
    return Series(
        periods=Periods(*(row[kept].copy() for row in rows)),
        offset=int(kept.start),
        design=standardised[:, kept],
        size=used.size,
        mean=values.mean(),
        spread=np.sqrt(logs.var() + 1 / (values.mean() + 0.1)),
        local_noise=np.log(max(roughness, 1.0)),
        total_noise=np.log(max(values.var() / values.mean(), 1.0)),
        normaliser=log_normaliser(values).sum(),
    )


ORDERS = {None: 0, "trend": 0, "walk": 1, "smooth": 2}
# With a longer memory, or a nu near 1, excitation is itself a walk and imitates any movement.
MAX_DECAY = 0.5
MAX_NU_WITH_DRIFT = 0.9
PATH_COST = 1.0  # for the choice of its variance
_CALM = 1e-3  # the variance of a path outside its episode, over that inside
_DIFFERENCE = 0.02  # the step of the numerical gradient, in rough standard errors


class Season(NamedTuple):
    """A repeating wave: its length in periods, and the number of harmonics in its shape."""

    period: float
    harmonics: int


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
        parts = ["curve" if self.drift == "smooth" else self.drift or "steady"]
        if self.episode:
            parts[0] += " in one episode"
        if self.jumps:
            parts.append("jump" if len(self.jumps) == 1 else f"{len(self.jumps)} jumps")
        parts += [f"season of {round(season.period, 1):g}" for season in self.seasons]
        return " + ".join(parts)


class Point(NamedTuple):
    """The parameters that are maximised, where the baseline's own are integrated out."""

    noise: float  # log(1 + omega) at the mean count
    log_variance: float = 0.0  # of the path's shocks
    nu: float = 0.0
    decay: float = 0.0


class Fitted(NamedTuple):
    """A model at one point, with `state` and `working` as `find_mode` leaves them."""

    score: float
    point: Point
    family: int
    state: np.ndarray
    working: np.ndarray


def best_of(fits: Iterable[Fitted]) -> Fitted:
    """Return the fit with the highest score."""
    return max(fits, key=lambda fit: fit.score)


def waves(season: Season, periods: int) -> np.ndarray:
    """Return the cosine and the sine of each harmonic in turn, on (term, period)."""
    angles = np.outer(np.arange(1, season.harmonics + 1), np.arange(periods) / season.period)
    angles *= 2 * np.pi
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, periods)


def jump_scale(series: Series) -> float:
    """Return the prior standard deviation of a jump in the log baseline."""
    return 3 * series.spread


def wave_scale(series: Series, harmonic: int) -> float:
    """Return the prior standard deviation of the coefficients of a season's harmonic."""
    return series.spread / harmonic


def jump_cost(series: Series) -> float:
    """Return what a jump pays for the choice of its period."""
    return math.log(series.size)


def season_cost(series: Series) -> float:
    """Return what a season pays for the choice of its length, and an episode for its ends."""
    return math.log(5 * series.size)


class Model:
    """The log marginal likelihood of a series under one baseline, less the cost of its choices.

    A `classical` model scores by its maximum likelihood instead, and allows memory of any length.
    """

    def __init__(self, series: Series, baseline: Baseline, classical: bool = False) -> None:
        self.series, self.baseline, self.order = series, baseline, ORDERS[baseline.drift]
        time = np.arange(series.periods.scored.size)
        terms: list[tuple[np.ndarray, float]] = [(np.ones(time.size), 3.0 + series.spread)]
        terms += [(row, 2 * series.spread) for row in series.design]
        if baseline.drift:
            terms.append((time / time.size, 3 * series.spread))
        terms += [(time >= jump - series.offset, jump_scale(series)) for jump in baseline.jumps]
        for season in baseline.seasons:
            rows = enumerate(waves(season, time.size))
            terms += [(row, wave_scale(series, 1 + index // 2)) for index, row in rows]
        self.columns = np.array([row for row, _ in terms], dtype=float)
        self.precisions = np.array([scale for _, scale in terms]) ** -2.0 * (
            1e-4 if classical else 1
        )
        self._cost = PATH_COST * bool(self.order) + len(baseline.jumps) * jump_cost(series)
        self._cost += (len(baseline.seasons) + bool(baseline.episode)) * season_cost(series)
        first, last = np.subtract(baseline.episode or (0, np.inf), series.offset)
        self._pace = np.where((time >= first) & (time + self.order <= last), 1.0, _CALM)
        self._first = np.flatnonzero(series.periods.scored >= 0)[:WARM_UP]
        # A path with less variance than this is lost in Poisson noise, over the whole series.
        self._least_log_variance = -math.log(series.mean + 1) - 2 * self.order * math.log(time.size)
        self._classical = classical

    def variances(self, point: Point) -> np.ndarray:
        """Return the variance of the path's shock in each period."""
        return math.exp(point.log_variance) * self._pace

    def at(self, point: Point, family: int, near: Fitted | None = None) -> Fitted:
        """Return the model at a point; `near`, a fit of the same model, speeds the search."""
        terms, periods = self.columns.shape
        state = np.full(terms + periods, np.nan) if near is None else near.state.copy()
        working = np.empty((2, periods))
        dispersion = math.expm1(point.noise) / (self.series.mean if family == FIXED_SHAPE else 1)
        value, log_determinant = find_mode(
            self.series.periods,
            self.columns,
            self.precisions,
            self.order,
            self.variances(point),
            family,
            dispersion,
            point.nu,
            point.decay,
            state,
            working,
        )
        # Excitation learns the first level from the warm-up, so the baseline is excused as much.
        log_determinant -= math.log1p(sum(working[0, self._first].tolist()) / self.precisions[0])
        occam = 0.0 if self._classical else log_determinant / 2 + self._cost
        score = value - self.series.normaliser - occam
        return Fitted(score if math.isfinite(score) else -1e300, point, family, state, working)

    def climb(self, start: Fitted, excited: bool) -> Fitted:
        """Return the local maximum above a start, in its family."""
        from scipy.optimize import minimize

        free = np.flatnonzero([True, self.order > 0, excited, excited])
        # In units of rough standard errors the optimiser's first guess of the curvature is good.
        units = (np.array([1.4, 8.0, 1.2, 3.0]) / math.sqrt(self.series.size))[free]
        most_decay = 0.99 if self._classical else MAX_DECAY
        most_nu = MAX_NU_WITH_DRIFT if self.baseline.drift else 10.0
        lower = np.array([0.0, self._least_log_variance, 0.0, 0.0])[free] / units
        upper = np.array([40.0, 2.0, most_nu, most_decay])[free] / units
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

    def _fit_from(self, points: Iterable[Point], family: int, excited: bool) -> Fitted:
        """Climb from the best of some points, and again in the other family if that is ahead."""
        fit = self.climb(best_of(self.at(point, family) for point in points), excited)
        other = self.at(fit.point, FIXED_SHAPE if family == MOVING_SHAPE else MOVING_SHAPE, fit)
        if other.score > fit.score + 0.1:
            return self.climb(other, excited)
        return best_of([fit, other])

    def _smoother(self, point: Point) -> list[Point]:
        """Return a point with its path's variance at several values, down to nearly none."""
        if not self.order:
            return [point]
        grid = np.linspace(point.log_variance, self._least_log_variance + 2, 5)
        return [point._replace(log_variance=value) for value in grid.tolist()]

    def first_guesses(self) -> list[Point]:
        """Return points without excitation from which to choose a start."""
        local, total = self.series.local_noise, self.series.total_noise
        if not self.order:
            return [Point(noise) for noise in np.linspace(local, total + 1, 5).tolist()]
        rough = min(local - math.log(self.series.mean), 0.0)
        return [*self._smoother(Point(local, rough)), Point(local, (rough + 2) / 2)]

    def fit(self, like: Fitted | None = None) -> Fitted:
        """Return the maximum without excitation, starting from that of a similar baseline."""
        if like is not None:
            return self._fit_from(self._smoother(like.point), like.family, False)
        return self._fit_from(self.first_guesses(), MOVING_SHAPE, False)

    def fit_both(self, without: Fitted) -> tuple[Fitted, Fitted]:
        """Return the maxima without excitation and with it, given a fit without."""
        # The dependence may go mostly to the path or mostly to excitation, so both are tried.
        weak = without.point._replace(decay=0.25)
        strong = self._smoother(weak._replace(nu=0.5))
        starts = [strong, [weak]] if self.order else [[*strong, weak]]
        fits = [self._fit_from(points, without.family, True) for points in starts]
        for fit in fits:
            # A better point that the longer search came upon is no credit to excitation.
            calm = self.at(fit.point._replace(nu=0.0), fit.family, fit)
            if calm.score > without.score + 0.01:
                without = self.climb(calm, excited=False)
        return without, best_of([without, *map(self._charge_for_nu, fits)])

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
