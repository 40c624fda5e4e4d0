"""The default priors of the models of counts, and the paper's uniform box."""

from typing import Any

import numpy as np

from senbd_bayes.aliases import Values
from senbd_bayes.core.kernels import Kernel
from senbd_bayes.data.counts import CountData
from senbd_bayes.inference.parameters import prior_data
from senbd_bayes.models.priors import Choice

MAX_BETA = 20.0
# Beside a fitted past, the counts tell M0 only as their mean times (1 - nu). The prior of M0 would
# then pull a large nu down, so it is wider.
USUAL_WIDTH, WIDTH_BESIDE_PAST = 1.5, 3.0
# Beside a drifting baseline, whose growth a long memory with nu above 1 would imitate.
SHORT_MEMORY: dict[str, Choice] = {
    "decay": prior_data("Beta", alpha=1.0, beta=6.0),
    "gamma": prior_data("Wald", mu=3.0, lam=15.0, alpha=1.0),
}


def defaults(
    data: CountData, kernel: Kernel | None, each_series: bool, width: float = USUAL_WIDTH
) -> dict[str, Choice]:
    """Return weak priors that follow the scale of each series, or else of the first.

    `width` is the least standard deviation of the logarithm of M0.
    """
    known, means = [row[~np.isnan(row)] for row in data.values], data.means
    # An exploding series has a mean far above M0, so the prior also reaches down to quiet periods.
    quiet = [np.partition(row, row.size // 10)[row.size // 10] if row.size else 0 for row in known]
    half_range = np.log(means / np.minimum(means, np.add(quiet, 0.5))) / 2
    mu, sigma = np.log(means / 2) - half_range, np.hypot(width, half_range)
    each = slice(None) if each_series else 0
    priors: dict[str, Choice] = {
        "M0": prior_data("LogNormal", mu=mu[each], sigma=sigma[each]),
        "nu": prior_data("HalfNormal", sigma=1.0),
        # Half-Cauchy spans any scale, and its density at zero lets the MAP say "none".
        "omega": prior_data("HalfCauchy", beta=np.sqrt(np.maximum(means, 1))[each]),
        "inverse_size": prior_data("HalfCauchy", beta=0.5),
    }
    return priors | ({kernel.parameter: kernel.fitted.prior} if kernel and kernel.fitted else {})


def uniform_box(
    best: Values, data: CountData, kernel: Kernel | None, each_series: bool
) -> dict[str, Choice]:
    """Return flat priors on a box that holds `best`, the maximum of the likelihood."""
    means = data.means
    mean = means if each_series else means[0]
    ends: dict[str, tuple[float, Any]] = {"M0": (0, 2 * np.maximum(mean, best.get("M0", 0)))}
    if kernel and kernel.fitted:
        ends[kernel.parameter] = kernel.fitted.box
    for name, least in {"nu": 1.0, "branching": means[:, None] / means}.items():
        ends[name] = 0, 2 * np.maximum(least, best.get(name, 0))
    for name in ("omega", "inverse_size"):
        ends[name] = 0, 10 * np.maximum(1, best.get(name, 0))
    # Where `best` has the paper's parameters, they come last and so take the others' places.
    ends["beta"] = 0, MAX_BETA
    # A maximum at infinity is held as far out as the likelihood still changes.
    far = 1e4 * data.values.size * max(means[0], 1)
    for name in best.keys() & {"K0", "L0", "size"}:
        ends[name] = 0, 10 * best[name] if np.isfinite(best[name]) else far
    return {
        name: prior_data("Uniform", lower=float(lower), upper=upper)
        for name, (lower, upper) in ends.items()
        if name in best
    }
