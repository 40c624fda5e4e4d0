"""The counts before the first: whether a model has any, their prior, and their coordinate."""

from collections.abc import Collection
from typing import Any

from senbd_bayes.data.record import Record
from senbd_bayes.data.start import Start, seems_under_way
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.parameter import Parameter
from senbd_bayes.inference.prior_families import PriorData, prior_data
from senbd_bayes.shortcut.past_axis import PastAxis

HISTORIES = ("auto", "empty", "ongoing")
_LEVEL_SHAPE, _LEAST_SHAPE = 4.0, 0.02


def check_history(history: str, priors_named: Collection[str]) -> str:
    """Return the argument `history`; a prior or a value for `past` asks for an ongoing one."""
    if not (isinstance(history, str) and history in HISTORIES):
        raise ValueError(
            'history must be "auto", "empty" (nothing came before the first count, as in the '
            f'paper) or "ongoing" (the series was under way), not {history!r}.'
        )
    if "past" not in priors_named:
        return history
    if history == "empty":
        raise ValueError('With history="empty" there is no past to fix or to fit. Leave one out.')
    return "ongoing"


def is_ongoing(history: str, record: Record, uniform: bool) -> bool:
    """Settle ``"auto"``, which under the paper's uniform priors keeps the paper's model."""
    if history == "auto":
        return not uniform and seems_under_way(record)
    return history == "ongoing"


def default_prior(start: Start, share: bool) -> PriorData:
    """Return a prior whose mean is the early level, and which is wider the less steady the start.

    A series that does begin from nothing rises at first. Its past of 0 is on the edge of the range,
    where a prior with little weight would push nu up. A small shape puts much weight there.
    """
    shape = max(_LEVEL_SHAPE / (1 + start.departure**2 / 2), _LEAST_SHAPE)
    if share:
        return prior_data("Beta", alpha=shape, beta=max(shape / start.level - shape, 1.0))
    return prior_data("Gamma", alpha=shape, beta=shape / start.level)


def choose_past_coordinate(
    coordinates: Coordinates, past: Parameter, start: Start, effect: Any
) -> None:
    """Put `PastAxis` into the graph, if the prior spans the whole range."""
    prior, is_share = past.standard, past.domain.upper == 1
    if not ("past" in coordinates.positive or (is_share and prior and prior.scipy_name == "beta")):
        return
    xp, working = coordinates.xp, coordinates.values["past"]
    axis = PastAxis.of(past, start) if coordinates.sampling else PastAxis(start.level, 0.0, 0.0)
    level, sharpness, squeeze = map(coordinates.data, axis)
    u = xp.log(working / (1 - working) if is_share else working)
    centre = 1 + effect * sharpness
    z = centre + u
    soft, log_gate = xp.softplus(z), -xp.softplus(-z - xp.log1p(squeeze))
    scale = level / centre * xp.exp(squeeze * log_gate)
    value, growth = scale * soft, xp.sigmoid(z) - soft * squeeze * xp.expm1(log_gate)
    log_jacobian = xp.log(scale * growth / working)
    if is_share:  # The axis then holds the odds.
        log_jacobian -= xp.log1p(-working) + 2 * xp.log1p(value)
        value = value / (1 + value)
    coordinates.change({"past": value}, log_jacobian)
    # See `Parameter.has_pole`. The two terms cancel, except in a search for the mode.
    in_logarithm = coordinates.data(float(past.has_pole)) * xp.log(value)
    coordinates.change({}, in_logarithm, latent=True)
    coordinates.change({}, -in_logarithm)
    for guess in coordinates.starts:
        guess["past"] = 0.5 if is_share else 1.0
