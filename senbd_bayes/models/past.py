"""The counts before the first: whether a model has any, their prior, and their coordinate."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from senbd_bayes.aliases import Values
from senbd_bayes.core.arguments import NOT_NEGATIVE, Domain
from senbd_bayes.core.kernels import NEGLIGIBLE
from senbd_bayes.data.counts import CountData, Start, seems_under_way
from senbd_bayes.fits.spec import EMPTY_HISTORY
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.parameters import Parameter, prior_data
from senbd_bayes.models.estimate import Bound
from senbd_bayes.models.priors import Choice
from senbd_bayes.precompiled.density import HIGHEST_PAST, PastAxis

HISTORIES = ("auto", "empty", "ongoing")
# A past that raises the maximum of the log-likelihood by more than this is significant at 5%.
TELLING_GAIN = 1.92
OVERLOOKED = (
    'priors="uniform" keeps the paper\'s empty history, but this series seems to have been under '
    'way before its first count, which puts nu too low. Give history="ongoing", or else '
    'history="empty" to keep the paper\'s model without this note.'
)
_LEVEL_SHAPE, _LEAST_SHAPE = 4.0, 0.02
_NO_PAST = "no past. The series fits best as one that began from nothing."
_IDLE_PAST = "without excitation the past has no effect, so this is not an estimate."
_HUGE_PAST = "a past so far above the first counts only fits those, and is not an estimate."


def check_history(history: str) -> str:
    """Return the argument `history`, or refuse it."""
    if not (isinstance(history, str) and history in HISTORIES):
        raise ValueError(
            'history must be "auto", "empty" (nothing came before the first count, as in the '
            f'paper) or "ongoing" (the series was under way), not {history!r}.'
        )
    return history


def is_ongoing(history: str, data: CountData, priors: str | Collection[str]) -> bool:
    """Settle the argument `history`; `priors` is "uniform", or the names that the user gave."""
    if priors == "uniform":
        return history == "ongoing"
    if "past" in priors and history == "empty":
        raise ValueError('With history="empty" there is no past to fix or to fit. Leave one out.')
    return "past" in priors or history == "ongoing" or (history == "auto" and seems_under_way(data))


@dataclass(frozen=True, eq=False, kw_only=True)
class Past:
    """What every count before the first is taken to be. Its members are its share of a `BuiltInSpec`'s.

    If the history is `ongoing`, that is the parameter `past`, or else the presample's mean. In the
    urn it `is_share` of the pool.
    """

    ongoing: bool
    is_parameter: bool
    is_share: bool
    start: Start

    @property
    def domain(self) -> Domain:
        """The range of `past`."""
        return Domain("[", 0.0, 1.0, "]") if self.is_share else NOT_NEGATIVE

    @property
    def natural(self) -> list[Parameter]:
        """The parameter, if there is one."""
        return [Parameter.of("past", domain=self.domain)] if self.is_parameter else []

    @property
    def settled(self) -> float:
        """The value of `past` where none is stated."""
        return (self.start.presample_mean or 0.0) if self.ongoing else 0.0

    @property
    def constants(self) -> Values:
        """What `levels` reads beside the stated values."""
        return {"past_units": self.start.units, "settled_past": np.array(self.settled)}

    @staticmethod
    def levels(values: Mapping[str, Any]) -> Any:
        """Return each series' earlier count, on (series, 1)."""
        past = values.get("past", values["settled_past"])
        return (past[..., None] * values["past_units"])[..., None]

    def default_priors(self) -> dict[str, Choice]:
        """Return a prior about the early level, which is wider the less steady the start is.

        A series that does begin from nothing rises at first. Its past of 0 is on the edge of the
        range, where a prior with little weight would push nu up. A small shape puts much there.
        """
        shape = max(_LEVEL_SHAPE / (1 + self.start.departure**2 / 2), _LEAST_SHAPE)
        rate = shape / self.start.level
        if self.is_share:
            return {"past": prior_data("Beta", alpha=shape, beta=max(rate - shape, 1.0))}
        return {"past": prior_data("Gamma", alpha=shape, beta=rate)}

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Return a box that holds the early level too."""
        if "past" not in best:
            return {}
        upper = min(2 * max(self.start.level, float(best["past"])), self.domain.upper)
        return {"past": prior_data("Uniform", lower=0.0, upper=upper)}

    def bounds(self, past: Parameter, value: np.ndarray, excited: bool) -> list[Bound]:
        """Return the edges on which the past of a mode may lie."""
        if not excited:
            return [Bound(past, True, _IDLE_PAST)]
        return [
            Bound(past, value < NEGLIGIBLE * self.start.level, _NO_PAST),
            Bound(past, value > 0.99 * HIGHEST_PAST * self.start.level, _HUGE_PAST),
        ]

    def equation(self, several: bool) -> str:
        """Say which history the model has."""
        if not self.ongoing:
            return EMPTY_HISTORY
        level = "past times its series' early level" if several else "past"
        if not self.is_parameter:
            level = "the presample's mean"
        count = "x_s / N_s" if self.is_share else "x_s"
        return f"history: ongoing; before the first count, {count} is {level}"

    def choose_coordinates(self, coordinates: Coordinates, past: Parameter, effect: Any) -> None:
        """Put `PastAxis` into the graph, if the prior spans the whole range."""
        is_beta = self.is_share and past.standard and past.standard.scipy_name == "beta"
        if not (is_beta or "past" in coordinates.positive):
            return
        xp, working = coordinates.xp, coordinates.values["past"]
        # A search stays near zero in every coordinate, and must reach a past of nothing from there.
        axis = PastAxis(self.start.level, 0.0, 0.0)
        if coordinates.sampling:
            axis = PastAxis.of(past, self.start)
        level, sharpness, squeeze = map(coordinates.data, axis)
        centre = 1 + effect * sharpness
        z = centre + xp.log(working / (1 - working) if is_beta else working)
        soft, log_gate = xp.softplus(z), -xp.softplus(-z - xp.log1p(squeeze))
        scale = level / centre * xp.exp(squeeze * log_gate)
        value, growth = scale * soft, xp.sigmoid(z) - soft * squeeze * xp.expm1(log_gate)
        log_jacobian = xp.log(scale * growth / working)
        if is_beta:  # The axis then holds the odds.
            log_jacobian -= xp.log1p(-working) + 2 * xp.log1p(value)
            value = value / (1 + value)
        coordinates.change({"past": value}, log_jacobian)
        # See `Parameter.has_pole`. The two terms cancel, except in a search for the mode.
        in_logarithm = coordinates.data(float(past.has_pole)) * xp.log(value)
        coordinates.change({}, in_logarithm, latent=True)
        coordinates.change({}, -in_logarithm)
        for guess in coordinates.starts:
            guess["past"] = 0.5 if is_beta else 1.0
