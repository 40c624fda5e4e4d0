"""Partial pooling: values for each series about a typical one, and coordinates to sample them in.

A series with many events pins its value down, whatever the others say, and one with few follows
the typical value. Neither centred nor non-centred coordinates suit both. So the sampler moves in
each logarithm's distance from where a normal approximation expects it, given the typical value and
the scale. That is centred for the first kind of series, and non-centred for the second.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from senbd_bayes.fits.protocol import CountDefinition, Values
from senbd_bayes.inference.coordinates import Coordinates

_NUDGE = 1e-5


def typical(name: str) -> str:
    """Return the name of the median of a parameter over the series."""
    return f"{name}_typical"


def scale(name: str) -> str:
    """Return the name of the standard deviation of a parameter's logarithm over the series."""
    return f"{name}_sd"


def add_pooled(name: str, values: Mapping[str, Any]) -> Any:
    """Add a value for each series to the PyMC model in context."""
    import pymc as pm

    centre = pm.math.log(values[typical(name)])
    return pm.LogNormal(name, centre, values[scale(name)], dims="series")


class Pilot(NamedTuple):
    """Each series' log-likelihood near some `values`, as a quadratic in their logarithms.

    `slopes` and `information` have an array on (series,) for each name, and each pair of names.
    """

    values: Values
    slopes: Values
    information: dict[tuple[str, str], np.ndarray]

    @classmethod
    def rough(cls, definition: CountDefinition, guess: Values, names: Sequence[str]) -> Self:
        """Go by the number of periods with events."""
        record = definition.record
        busy = (record.is_scored & (record.values > 0)).sum(axis=1)
        values = guess | {name: guess[name] * np.ones(len(busy)) for name in names}
        information = {(a, b): busy / 4 * (a == b) for a in names for b in names}
        return cls(values, dict.fromkeys(names, 0.0 * busy), information)

    @classmethod
    def at(cls, definition: CountDefinition, values: Values, names: Sequence[str]) -> Self:
        """Measure the likelihood at one set of stated values, by nudging each name in turn."""
        record, rows = definition.record, np.arange(len(names) + 1)
        stated = {name: np.stack([value] * len(rows)) for name, value in values.items()}
        for row, name in enumerate(names, 1):
            stated[name][row] *= 1 + _NUDGE
        dynamics = definition.dynamics(definition.drivers(stated, slice(None)))
        means = dynamics.means(dynamics.empty_history(len(rows), len(record.series)), record.fed)
        per_sd = record.is_scored / np.sqrt(dynamics.variances(means)[0].clip(1e-12))
        moves = dict(zip(names, (means[1:] - means[0]) * per_sd / _NUDGE, strict=True))
        terms = dynamics.score(means, record.fed, record.is_scored)
        slopes = dict(zip(names, (terms[1:] - terms[0]) / _NUDGE, strict=True))
        # The dispersion moves no mean. Its information is the variance of its slope.
        moves |= {name: slopes[name] for name in names if name == definition.family.parameter}
        information = {(a, b): (moves[a] * moves[b]).sum(axis=1) for a in names for b in names}
        return cls(values, {name: each.sum(axis=1) for name, each in slopes.items()}, information)

    def standardise(
        self, coordinates: Coordinates, known: Mapping[str, Any], names: Sequence[str]
    ) -> None:
        """Move in each value's standard score; M0's is given nu, against which it trades."""
        xp, data, given = coordinates.xp, coordinates.data, {**known, **coordinates.values}
        # All is measured from the pilot, as a precision and the precision times the mean.
        origins = {name: data(np.log(self.values[name])) for name in names}
        priors, likelihoods = {}, {}
        for name in names:
            precision = given[scale(name)] ** -2
            priors[name] = precision, precision * (xp.log(given[typical(name)]) - origins[name])
            likelihoods[name] = data(self.information[name, name]), data(self.slopes[name])

        def place(name: str, information: Any, slope: Any) -> Any:
            precision, working = information + priors[name][0], xp.log(coordinates.values[name])
            step = (slope + priors[name][1]) / precision + working / xp.sqrt(precision)
            jacobian = origins[name] + step - xp.log(precision) / 2
            coordinates.change({name: xp.exp(origins[name] + step)}, jacobian, latent=True)
            coordinates.change({}, -working)
            for start in coordinates.starts:
                start[name] = 1.0
            return step

        if {"M0", "nu"} <= set(names):
            own, slope = likelihoods.pop("M0")
            of_nu, nu_slope = likelihoods.pop("nu")
            shared = data(self.information["M0", "nu"])
            taken = shared / (own + priors["M0"][0])
            step = place("nu", of_nu - taken * shared, nu_slope - taken * (slope + priors["M0"][1]))
            # The mean is linear in M0 and nu, so the ridge is curved in their logarithms.
            left = 1 - shared / (own + 1e-9) * xp.expm1(step)
            ratio = _positive(left, own, xp) / _positive(1.0, own, xp)
            likelihoods["M0"] = own * ratio**2, slope + own * ratio**2 * xp.log(ratio)
        for name, likelihood in likelihoods.items():
            place(name, *likelihood)


def _positive(estimate: Any, information: Any, xp: Any) -> Any:
    """Return a multiple of an estimate that is kept about a standard error above zero."""
    return xp.exp(xp.arcsinh(estimate * xp.sqrt(information) / 2))
