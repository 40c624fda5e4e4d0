"""Partial pooling: values for each series about a typical one, and coordinates to sample them in.

A series with many events pins its value down, whatever the others say, and one with few follows
the typical value. Neither centred nor non-centred coordinates suit both. So the sampler moves in
each logarithm's distance from where a normal approximation expects it, given the typical value and
the scale. That is centred for the first kind of series, and non-centred for the second.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from senbd_bayes.aliases import Tensor, Tensors, Values
from senbd_bayes.fits.spec import CountSpec, batched_process
from senbd_bayes.inference.reparameterization import Reparameterization

_NUDGE = 1e-5
# About that of the default prior of a typical value's logarithm.
_WEAK_PRECISION = 0.5


def typical(name: str) -> str:
    """Return the name of the median of a parameter over the series."""
    return f"{name}_typical"


def scale(name: str) -> str:
    """Return the name of the standard deviation of a parameter's logarithm over the series."""
    return f"{name}_sd"


def add_pooled(name: str, values: Tensors) -> Tensor:
    """Add a value for each series to the PyMC model in context."""
    import pymc as pm

    centre = pm.math.log(values[typical(name)])
    return pm.LogNormal(name, centre, values[scale(name)], dims="series")


class Pilot(NamedTuple):
    """Each series' log-likelihood near some `values`, as a quadratic.

    That is in the relative changes of the series' own values, and in the plain changes of the
    `shared` ones that move the means. `gradients` and `information` have an array on (series,) for
    each name, and each pair of names.
    """

    values: Values
    gradients: Values
    information: dict[tuple[str, str], np.ndarray]
    shared: Sequence[str]

    @classmethod
    def rough(cls, spec: CountSpec, guess: Values, names: Sequence[str]) -> Self:
        """Go by the number of periods with events."""
        data, shared = spec.data, _shared_names(spec)
        busy = (data.is_scored & (data.values > 0)).sum(axis=1)
        values = guess | {name: guess[name] * np.ones(len(busy)) for name in names}
        none = np.zeros(len(busy))
        information = {
            (a, b): busy / 4 if a == b else none for a in names for b in (*names, *shared)
        }
        return cls(values, dict.fromkeys(names, none), information, shared)

    @classmethod
    def at(cls, spec: CountSpec, values: Values, names: Sequence[str]) -> Self:
        """Measure the likelihood at one set of sampled values, by nudging each name in turn."""
        data, shared = spec.data, _shared_names(spec)
        nudged = [*names, *shared]
        sampled = {name: np.stack([value] * (len(nudged) + 1)) for name, value in values.items()}
        for row, name in enumerate(nudged, 1):
            sampled[name][row] += _NUDGE * (1.0 if name in shared else values[name])
        process = batched_process(spec, spec.process_params(sampled, slice(None)))
        states = process.initial_states(len(nudged) + 1, len(data.series))
        means = process.means(states, data.fed)
        per_sd = data.is_scored / np.sqrt(process.variances(means)[0].clip(1e-12))
        moves = dict(zip(nudged, (means[1:] - means[0]) * per_sd / _NUDGE, strict=True))
        terms = process.log_likelihood(means, data.fed, data.is_scored)
        gradients = dict(zip(nudged, (terms[1:] - terms[0]) / _NUDGE, strict=True))
        # The dispersion moves no mean. Its information is the variance of its gradient.
        moves |= {name: gradients[name] for name in names if name == spec.family.parameter}
        information = {(a, b): (moves[a] * moves[b]).sum(axis=1) for a in names for b in nudged}
        return cls(
            values, {name: gradients[name].sum(axis=1) for name in names}, information, shared
        )

    def standardise(
        self, coordinates: Reparameterization, known: Tensors, names: Sequence[str]
    ) -> None:
        """Have the sampler move in each value's standard score; M0's is given the excitation."""
        scores = _Scores(self, coordinates, known, names)
        for name in names:
            if name != "M0" and not (name == "nu" and "M0" in names):
                scores.place_typical(name, scores.likelihood(name))
                scores.place(name, scores.likelihood(name).times(scores.prior(name)))
        if "M0" in names:
            scores.place_baselines()


def _shared_names(spec: CountSpec) -> list[str]:
    """Return the shared parameters on which each series' best M0 and nu depend most."""
    # Under any other prior, a parameter need not be a variable of the graph.
    plain = [parameter.name for parameter in spec.free if parameter.standard is not None]
    return [name for name in plain if name in ("nu", "spread", "decay", "past")]


class _Normal(NamedTuple):
    """A factor of a density in one logarithm: its precision, and that times its mean."""

    precision: Tensor
    pull: Tensor

    def times(self, other: "_Normal") -> "_Normal":
        """Return the product of two factors."""
        return _Normal(self.precision + other.precision, self.pull + other.pull)

    @property
    def mean(self) -> Tensor:
        return self.pull / self.precision


class _Scores:
    """The change to standard scores z: ``log(value / pilot's) = mean + z / sqrt(precision)``.

    That mean and precision are of a `_Normal`: the product of the pilot's quadratic likelihood and
    the prior, given the values that were placed before. `best_M0` is where a series' likelihood of
    M0 peaks, as a multiple of the pilot's; it falls by `M0_per_nu` as nu rises by the pilot's nu.
    """

    def __init__(
        self, pilot: Pilot, coordinates: Reparameterization, known: Tensors, names: Sequence[str]
    ) -> None:
        self._pilot, self._coordinates, self._known = pilot, coordinates, known
        self._names, self._xp, self._data = names, coordinates.xp, coordinates.data

    def _value(self, name: str) -> Tensor:
        sampled = self._coordinates.values
        return sampled[name] if name in sampled else self._known[name]

    def _origin(self, name: str) -> Tensor:
        return self._data(np.log(self._pilot.values[name]))

    def likelihood(self, name: str) -> _Normal:
        return _Normal(
            self._data(self._pilot.information[name, name]), self._data(self._pilot.gradients[name])
        )

    def _gradient(self, name: str) -> Tensor:
        """Return a gradient of the log-likelihood at the pilot, given the shared values."""
        pilot, gradient = self._pilot, self._data(self._pilot.gradients[name])
        for other in pilot.shared:
            change = self._value(other) - self._data(pilot.values[other])
            gradient = gradient - self._data(pilot.information[name, other]) * change
        return gradient

    def prior(self, name: str) -> _Normal:
        precision = self._value(scale(name)) ** -2
        centre = self._xp.log(self._value(typical(name))) - self._origin(name)
        return _Normal(precision, precision * centre)

    def place(self, name: str, expected: _Normal, latent: bool = True) -> Tensor:
        """Make a working value the standard score under `expected`; return the logarithm."""
        xp, coordinates = self._xp, self._coordinates
        working = xp.log(coordinates.values[name])
        step = expected.mean + working / xp.sqrt(expected.precision)
        logarithm = self._origin(name) + step
        jacobian = logarithm - xp.log(expected.precision) / 2
        coordinates.change({name: xp.exp(logarithm)}, jacobian, latent=latent)
        coordinates.change({}, -working)
        for start in coordinates.starts:
            start[name] = 1.0
        return step

    def place_baselines(self) -> None:
        """Place the typical nu and M0, then each nu, then each M0, given those before it.

        Large counts fix a series' mean, which is linear in M0, nu and the spread. In logarithms
        that is a narrow curved ridge, so it is followed to where nu is expected now.
        """
        pilot, data = self._pilot, self._data
        own = pilot.information["M0", "M0"] + 1e-9
        best_M0 = 1 + self._gradient("M0") / data(own)
        if "nu" not in self._names:
            baseline, _ = self._baseline(best_M0)
            self.place_typical("M0", baseline)
            self.place("M0", baseline.times(self.prior("M0")))
            return

        M0_per_nu = data(pilot.information["M0", "nu"] / own)
        # What the counts say of nu when M0 is free to follow it: a Schur complement.
        unexplained = pilot.information["nu", "nu"] - pilot.information["M0", "nu"] ** 2 / own
        nu = _Normal(
            data(unexplained.clip(0)), self._gradient("nu") - M0_per_nu * self._gradient("M0")
        )
        self.place_typical("nu", nu)
        nu = nu.times(self.prior("nu"))
        baseline, per_best_M0 = self._baseline(best_M0 - M0_per_nu * self._xp.expm1(nu.mean))
        gradient = -per_best_M0 * M0_per_nu * self._xp.exp(nu.mean)
        variance = 1 / baseline.precision + gradient**2 / nu.precision
        self.place_typical("M0", _Normal(1 / variance, baseline.mean / variance))
        # The prior of M0 speaks of nu too, as the ridge ties the two together.
        prior = self.prior("M0")
        weight = 1 / (1 / prior.precision + 1 / baseline.precision)
        gap = prior.mean - baseline.mean + gradient * nu.mean
        step = self.place("nu", nu.times(_Normal(weight * gradient**2, weight * gradient * gap)))
        baseline, _ = self._baseline(best_M0 - M0_per_nu * self._xp.expm1(step))
        self.place("M0", baseline.times(prior))

    def _baseline(self, best_M0: Tensor) -> tuple[_Normal, Tensor]:
        """Return the likelihood of log(M0), and the gradient of its peak in `best_M0`.

        That peak is kept about a standard error above zero.
        """
        xp, own = self._xp, self._pilot.information["M0", "M0"] + 1e-9
        half_score = self._data(np.sqrt(own) / 2)
        centre = xp.arcsinh(best_M0 * half_score) - self._data(np.arcsinh(np.sqrt(own) / 2))
        precision = self._data(own) * xp.exp(2 * centre)
        gradient = half_score / xp.sqrt(1 + (best_M0 * half_score) ** 2)
        return _Normal(precision, precision * centre), gradient

    def place_typical(self, name: str, each: _Normal) -> None:
        """Place a typical value, given what the counts say of each series' own."""
        if typical(name) not in self._coordinates.positive:
            return
        kept = 1 / (1 + each.precision * self._value(scale(name)) ** 2)
        pulls = each.pull + each.precision * (self._origin(name) - self._origin(typical(name)))
        expected = _Normal((kept * each.precision).sum() + _WEAK_PRECISION, (kept * pulls).sum())
        self.place(typical(name), expected, latent=False)
