"""The coordinate in which `past` is sampled.

The first counts fix the past to within about their noise over ``effect = nu * sqrt(W)``, where W is
the kernel's total weight. In the logarithm of `past` that is a funnel: narrow where the effect is
large, and as wide as the prior where it is near zero. So with

    centre = 1 + effect * sharpness,    z = centre + u
    past   = level / centre * softplus(z) * sigmoid(z + log(1 + squeeze)) ** squeeze

a unit of u is about one standard deviation whatever the effect is. The last factor shortens the
long tail of a prior that has a pole at zero.
"""

import math
from typing import NamedTuple, Self

from senbd_bayes.data.start import Start
from senbd_bayes.inference.parameter import Parameter
from senbd_bayes.process.jit import inlined

# It stands in where no one parameter is nu.
USUAL_EFFECT = 0.5
# The likelihood can keep rising as nu nears 0 and the past grows, which then fits the first count
# alone. Its maximum is sought up to this multiple of the early level, beyond any default prior.
HIGHEST_PAST = 1000.0
# A past of zero lies this many units from the centre at most, which a search can still cover.
_SHARPEST = 100.0


class PastAxis(NamedTuple):
    """The three numbers of the formula."""

    level: float
    sharpness: float
    squeeze: float

    @classmethod
    def of(cls, past: Parameter, start: Start) -> Self:
        """Suit the axis to the first counts and to the prior."""
        squeeze = 1 / past.power_at_zero - 1 if past.has_pole else 0.0
        return cls(start.level, min(start.level / start.noise, _SHARPEST), squeeze)


class PastPoint(NamedTuple):
    """`past` and the log of its slope in u, each with its derivatives in u and in the effect."""

    value: float
    by_u: float
    by_effect: float
    log_slope: float
    log_slope_by_u: float
    log_slope_by_effect: float


@inlined
def _softplus(z: float) -> float:
    return max(z, 0.0) + math.log1p(math.exp(-abs(z)))


@inlined
def past_at(axis: PastAxis, u: float, effect: float) -> PastPoint:
    """Evaluate the formula."""
    level, sharpness, squeeze = axis
    centre = 1 + effect * sharpness
    z = centre + u
    soft, log_gate = _softplus(z), -_softplus(-z - math.log1p(squeeze))
    sigmoid, gate = math.exp(z - soft), math.exp(log_gate)
    scale, log_gate_slope = level / centre * math.exp(squeeze * log_gate), squeeze * (1 - gate)
    growth = sigmoid + soft * log_gate_slope
    value, by_u = scale * soft, scale * growth
    growth_slope = sigmoid * (1 - sigmoid) + log_gate_slope * (sigmoid - soft * gate)
    bend = log_gate_slope + growth_slope / growth
    by_effect = sharpness * (by_u - value / centre)
    return PastPoint(value, by_u, by_effect, math.log(by_u), bend, sharpness * (bend - 1 / centre))
