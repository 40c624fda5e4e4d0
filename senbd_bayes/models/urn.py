"""The paper's urn as a model of defaults among a known number at risk."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.aliases import Values
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import FAMILIES
from senbd_bayes.core.kernels import NEGLIGIBLE, Kernel, chosen_kernel
from senbd_bayes.core.steady_state import long_run_defaults
from senbd_bayes.data.counts import CountData, as_count_table
from senbd_bayes.data.exposure import check_future, check_pool, future_pool
from senbd_bayes.errors import DataError
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.spec import Background
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.parameters import Parameter, prior_data
from senbd_bayes.models.count_model import CountModel, checked_parts
from senbd_bayes.models.counts import BuiltInCountSpec
from senbd_bayes.models.estimate import Bound
from senbd_bayes.models.priors import Choice

# Later lags add nothing to the long-run correlation.
_LONGEST_MEMORY = 10_000
_NO_CORRELATION = "no default correlation. Given the past, the counts are binomial."
_NO_BASELINE = "no baseline. Earlier defaults alone explain the scored counts."


@dataclass(frozen=True, eq=False, kw_only=True)
class UrnSpec(BuiltInCountSpec):
    """``p_t = min(1, p0 + nu * remembered shares of the pool)``. `exposure` holds the pool."""

    exposure: np.ndarray
    kernel: Kernel

    level = "p0"
    interpreted = "Default probability and default correlation"

    @property
    def typical_pool(self) -> float:
        """The mean pool of the periods whose count is known."""
        return max(float(self.exposure[~self.data.missing].mean()), 1.0)

    @cached_property
    def natural(self) -> list[Parameter]:
        """In a large pool, even a tiny rho matters."""
        return [
            replace(p, negligible=p.negligible / self.typical_pool) if p.name == "rho" else p
            for p in super().natural
        ]

    def default_priors(self) -> dict[str, Choice]:
        """Return SE-NBD's priors for a pool of this size, so that the two posteriors meet too."""
        priors: dict[str, Any] = super().default_priors()
        level, spread, pool = priors["M0"]["kwargs"], priors["omega"]["kwargs"], self.typical_pool
        return priors | {
            "p0": prior_data("LogNormal", mu=level["mu"] - np.log(pool), sigma=level["sigma"]),
            "rho": prior_data("HalfCauchy", beta=spread["beta"] / pool),
        }

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Be flat over all that p0 and rho can be."""
        whole = prior_data("Uniform", lower=0.0, upper=1.0)
        return super().uniform_priors(best) | {"p0": whole, "rho": whole}

    # ---- The pool

    def relative(self, exposure: np.ndarray | None) -> Values:
        """Return the pool's entry in the calendar, where it stands as it is."""
        return {} if exposure is None else {"pool": exposure}

    def block_inputs(self, values: Mapping[str, Any], xp: Any) -> ProcessParams:
        """Add the pool."""
        return super().block_inputs(values, xp)._replace(pool=values["pool"])

    def background(self, sampled: Values, paths: bool = True) -> Background:
        """Take the pool as exposure."""
        usual = super().background(sampled, paths)
        return usual._replace(exposure=usual.exposure * self.exposure / self.typical_pool)

    @property
    def future_needs(self) -> tuple[str, ...]:
        """The pool, and any covariates."""
        return tuple("at_risk" if name == "exposure" else name for name in super().future_needs)

    def future_values(self, index: pd.Index, given: Mapping[str, Any]) -> Values:
        """Return the calendar of the periods that follow."""
        if given.get("exposure") is not None:
            raise DataError("The urn has no exposure. Give its future pool as at_risk instead.")
        check_future("at_risk", given.get("at_risk"), index, needed=True)
        pool = future_pool(given["at_risk"], index, self.data.series)
        return super().future_values(index, {**given, "exposure": pool[0]})

    # ---- What users see

    @property
    def moves(self) -> bool:
        """Whether anything but the past moves the default probability."""
        return any(course.moves for course in self.courses)

    def derive(self, sampled: Mapping[str, Any], xp: Any = np) -> Values:
        """Add the figures that credit analysts use, which are worked out from draws alone."""
        values = self.known_values | {**sampled}
        if self.nu_course.moves:
            nu = self.nu_course.applied(self.per_series(values, "nu"), values, xp)
            values["nu_t"] = nu[..., 0, :]
        if xp is np:
            if not self.moves:
                values["next_probability"] = self._next_probability({**sampled})
            memory = self.kernel.memory(values[self.kernel.parameter], _LONGEST_MEMORY, np)
            last_pool = self.exposure[self.exposure > 0][-1]
            values["long_run_probability"], values["long_run_correlation"] = long_run_defaults(
                values["p0"], values["nu"], values["rho"], memory, last_pool
            )
        return self.in_order(values)

    def _next_probability(self, sampled: Values) -> np.ndarray:
        """Return the next period's mean count in a pool of one."""
        dynamics = self.dynamics(
            self.process_params(sampled, slice(1))._replace(pool=1.0), horizon=1
        )
        return dynamics.means(self.history(sampled, 1), np.full((1, 1), np.nan))[:, 0, 0]

    def interpret(self, named: Mapping[str, np.ndarray]) -> list[str]:
        """Give the default probability and the default correlation."""

        def figure(name: str, scale: float = 1.0, unit: str = "") -> str:
            ends = median_and_interval(scale * named[name], 0.9)
            return "{} (90% interval {} to {})".format(*(f"{end:.3g}{unit}" for end in ends))

        quiet, long_run = (figure(name, 100, "%") for name in ("p0", "long_run_probability"))
        sentences = [
            f"The default probability in a period is {long_run} in the long run (through the "
            f"cycle), and {quiet} after a long spell without defaults.",
            f"The default correlation is {figure('long_run_correlation')} in the long run, and "
            f"{figure('rho')} given the past. Neither is Basel's asset correlation.",
        ]
        if self.moves:
            sentences.append(
                "These figures hold p0 and nu still: covariates at their means, and no season or "
                "drift."
            )
        else:
            sentences.insert(
                1,
                "Given the defaults so far (point in time), it is "
                f"{figure('next_probability', 100, '%')} in the next period.",
            )
        if runaway := np.mean(named["p0"] + named["nu"] >= 1):
            share = f"{runaway:.1%}" if runaway >= 0.001 else "under 0.1%"
            sentences.append(
                f"In {share} of the draws p0 + nu ≥ 1, so defaults grow until they take the whole "
                "pool. Both long-run figures count as 1 there: go by their medians."
            )
        return sentences

    def read_mode(self, sampled: Values) -> tuple[Values, list[Bound], list[str]]:
        """Judge p0 and rho by what they do in a pool of this size."""
        values, bounds, notes = super().read_mode(sampled)
        values["steady_mean"] = np.minimum(values["steady_mean"], self.exposure.mean())
        meanings = {"p0": _NO_BASELINE, "rho": _NO_CORRELATION}
        bounds = [bound for bound in bounds if bound.parameter.name not in meanings]
        for parameter in self.free:
            if meaning := meanings.get(parameter.name):
                size = values[parameter.name] * self.typical_pool
                bounds.append(Bound(parameter, size < NEGLIGIBLE, meaning))
        return values, bounds, notes

    def excitation_formula(self) -> str:
        """Write what the past adds to the default probability."""
        return super().excitation_formula().replace("x_s", "(x_s / N_s)")

    def equations(self) -> list[str]:
        """Write the default probability in the place of the mean."""
        law, _, *others = super().equations()
        probability = f"p_t = min(1, {self.baseline.formula('p0')} + {self.excitation_formula()})"
        key = "N_t: number at risk; p_t: default probability; rho: default correlation"
        return [law, probability, *others, f"{key}, both given the past"]

    # ---- How it is fitted fast

    @property
    def _mean_share(self) -> float:
        return min(float(self.data.means[0]) / self.typical_pool, 0.99)

    def guesses(self) -> list[dict[str, Any]]:
        """Turn guesses of counts into shares."""
        shares = {"p0": self._mean_share / 2, "rho": 1 / (1 + self.typical_pool)}
        return [guess | shares for guess in super().guesses()]

    def choose_coordinates(self, coordinates: Coordinates, known: dict[str, Any]) -> None:
        """Move in about the mean share, which the counts fix, and the ratio of its two parts."""
        super().choose_coordinates(coordinates, known)
        # Another prior may not span (0, 1), which this maps onto itself.
        if "p0" in self.given or self.requested == "uniform" or "nu" not in coordinates.positive:
            return
        xp, level, ratio = coordinates.xp, coordinates.values["p0"], coordinates.values["nu"]
        divisor = 1 + ratio * (1 - level)
        p0 = level / divisor
        values = {"p0": p0, "nu": level * ratio / (1 + ratio) / (1 - level)}
        values["nu"] /= coordinates.data(self._mean_share)
        coordinates.change(values, xp.log(level) - xp.log1p(-level) - 2 * xp.log(divisor))
        for start in coordinates.starts:
            start |= {"p0": self._mean_share / (1 + self._mean_share), "nu": 1.0}


class Urn(CountModel[UrnSpec]):
    r"""The paper's Pólya urn: defaults among a known number at risk.

    Given the past, a count is beta-binomial, with :math:`N_t` at risk, the default correlation
    :math:`\rho`, and the default probability

    .. math::

        p_t = \min\Big(1, p_0 + \frac{\nu}{W} \sum_{s < t} \frac{x_s}{N_s} d(t - 1 - s)\Big).

    Rates excite rates, so a growing pool is not taken for contagion. The posterior also has
    `long_run_probability`, `long_run_correlation` and, unless something else moves it,
    `next_probability`.

    Parameters
    ----------
    counts : Series, DataArray, array or list
        A whole number for each period, oldest first; NaN where it is missing.
    at_risk : int, Series or array
        The pool of each period, such as the issuers at its start; one number for all.
    priors : None, "uniform" or dict
        As for `SENBD`, on `p0`, `nu`, `rho` and the kernel's parameter. ``{"rho": 0}`` is binomial.
    history : {"auto", "empty", "ongoing"}
        As for `SENBD`. Here `past` is the share of the pool that defaulted in each earlier period.
    kernel, presample, absent, covariates, season, harmonics, nu_covariates, nu_season : optional
        As for `SENBD`. Covariates multiply `p0`, which is stated at their means.
    drift, nu_drift : bool or str, optional
        As for `SENBD`: paths for the logarithms of `p0` and nu.

    Raises
    ------
    DataError
        If a pool is not whole or is below its count, or as `SENBD` does; it names the period.
    """

    title = "Urn"
    _recipe_class = UrnSpec

    def __init__(
        self,
        counts: Any,
        at_risk: Any,
        *,
        kernel: Any = "exponential",
        priors: Any = None,
        history: str = "auto",
        presample: int = 0,
        covariates: Any = None,
        season: Any = None,
        harmonics: Any = 1,
        absent: str = "error",
        nu_covariates: Any = None,
        nu_season: Any = None,
        drift: bool | str = False,
        nu_drift: bool | str = False,
    ) -> None:
        if at_risk is None:
            raise DataError("The urn needs at_risk, the pool of each period. Without, use SENBD.")
        data = CountData(as_count_table(counts, absent=absent), presample)
        terms = covariates, season, harmonics, nu_covariates, nu_season, drift, nu_drift
        # A count in the presample excites by its share, so it needs its pool as any other does.
        parts = checked_parts(data, history, at_risk, *terms, name="at_risk", presample=0)
        check_pool(parts["exposure"], data.index, data.values)
        if (idle := parts["data"].idle) is not None:
            # A missing count excites by its expected share, which even an empty pool has.
            parts["data"] = replace(parts["data"], idle=idle & ~np.isnan(data.values))
        spec = UrnSpec(family=FAMILIES["beta_binomial"], kernel=chosen_kernel(kernel), **parts)
        super().__init__(spec.with_priors(priors, self.title))
