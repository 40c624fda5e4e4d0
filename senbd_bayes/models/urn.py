"""The paper's urn as a model of defaults among a known number at risk."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from senbd_bayes.aliases import (
    ArrayModule,
    Harmonics,
    KernelLike,
    Options,
    PriorsLike,
    Seasons,
    TableLike,
    TensorLike,
    Tensors,
    Values,
)
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import BETA_BINOMIAL
from senbd_bayes.core.kernels import NEGLIGIBLE, Kernel, chosen_kernel
from senbd_bayes.core.parameters import Parameter, prior_data
from senbd_bayes.core.steady_state import long_run_defaults
from senbd_bayes.data.counts import CountData, as_count_table
from senbd_bayes.data.exposure import (
    check_future,
    check_pool,
    future_pool,
)
from senbd_bayes.errors import DataError, Message
from senbd_bayes.fits.draws import with_interval
from senbd_bayes.fits.spec import Background, batched_process, final_states
from senbd_bayes.inference.reparameterization import Reparameterization
from senbd_bayes.models.counts import (
    BuiltInCountSpec,
    checked_predictors,
    count_equations,
    count_parameters,
    excitation_formula,
    notify_of_gaps,
    nu_in_time,
    public_values,
    with_exposure,
)
from senbd_bayes.models.fitting import with_priors
from senbd_bayes.models.model import Model
from senbd_bayes.models.predictors import check_history
from senbd_bayes.models.priors import Choice
from senbd_bayes.models.series import (
    add_likelihood,
    level_width,
    mean_prior,
    paper_mean,
    uniform_box,
    weak_priors,
)
from senbd_bayes.models.spec import Bound, Mode

if TYPE_CHECKING:
    from senbd_bayes.models.graph import Graph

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
    interpretation_title = "Default probability and default correlation"

    def default_priors(self) -> dict[str, Choice]:
        """Return SE-NBD's priors for a pool of this size, so that the two posteriors meet too."""
        mu, sigma = mean_prior(self.data, level_width(self))
        assert self.family.dispersion is not None
        return weak_priors(self) | {
            "p0": prior_data("LogNormal", mu=mu[0] - np.log(self._typical_pool), sigma=sigma[0]),
            "rho": self.family.dispersion.prior(self.data.means[0], self._typical_pool),
        }

    def params_from(self, values: Tensors, xp: ArrayModule) -> ProcessParams:
        """Add the pool to the mean of a single series, which is then a share of it."""
        return paper_mean(self, values, xp)._replace(pool=values["pool"])

    def define(self, graph: "Graph") -> None:
        """Write the PyMC model."""
        graph.add_priors()
        add_likelihood(self, graph)

    @cached_property
    def natural(self) -> list[Parameter]:
        """The parameters p0, nu, the kernel's shape and rho, which matters even if tiny."""
        return [
            replace(p, negligible=p.negligible / self._typical_pool) if p.name == "rho" else p
            for p in count_parameters(self, [Parameter.of("nu")])
        ]

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Be flat over all that p0 and rho can be."""
        whole = prior_data("Uniform", lower=0.0, upper=1.0)
        return uniform_box(self, best) | {"p0": whole, "rho": whole}

    # ---- The pool

    @property
    def _typical_pool(self) -> float:
        """The mean pool of the periods whose count is known."""
        return max(float(self.exposure[~self.data.missing].mean()), 1.0)

    def exposure_values(self, exposure: np.ndarray | None) -> Values:
        """Return the pool of some periods as a known value, as it is."""
        return {} if exposure is None else {"pool": exposure}

    def background(self, sampled: Values, paths: bool = True) -> Background:
        """Take the pool as exposure."""
        usual = super().background(sampled, paths)
        return usual._replace(exposure=usual.exposure * self.exposure / self._typical_pool)

    @property
    def future_needs(self) -> tuple[str, ...]:
        """The pool, and any covariates."""
        return tuple("at_risk" if name == "exposure" else name for name in super().future_needs)

    def future_values(self, index: pd.Index, given: Mapping[str, TableLike | None]) -> Options:
        """Return what is known of the periods that follow, which includes their pool."""
        if given.get("exposure") is not None:
            raise DataError(
                Message(
                    "urn_has_no_exposure",
                    "The urn has no exposure.",
                    "Give its future pool as at_risk instead.",
                )
            )
        check_future("at_risk", given.get("at_risk"), index, needed=True)
        pool = future_pool(given["at_risk"], index, self.data.series)
        return super().future_values(index, {**given, "exposure": pool[0]})

    # ---- What users see

    @property
    def _moves(self) -> bool:
        """Whether anything but the past moves the default probability."""
        return any(predictor.moves for predictor in self.predictors)

    def derive(self, sampled: Tensors, xp: ArrayModule = np) -> Values:
        """Add the figures that credit analysts use, which are worked out from draws alone."""
        values = {**self.known_values, **sampled}
        values |= nu_in_time(self, values, xp)
        if xp is np:
            if not self._moves:
                values["next_probability"] = self._next_probability(dict(sampled))
            kernel = self.kernel.states(values[self.kernel.parameter], _LONGEST_MEMORY, np)
            last_pool = self.exposure[self.exposure > 0][-1]
            values["long_run_probability"], values["long_run_correlation"] = long_run_defaults(
                values["p0"], values["nu"], values["rho"], kernel, last_pool
            )
        return public_values(self, values)

    def _next_probability(self, sampled: Values) -> np.ndarray:
        """Return the next period's mean count in a pool of one."""
        params = self.process_params(sampled, slice(1))._replace(pool=1.0)
        process, states = batched_process(self, params, 1), final_states(self, sampled, 1)
        return process.means(states, np.full((1, 1), np.nan))[:, 0, 0]

    def interpret(self, derived: Values) -> list[str]:
        """Give the default probability and the default correlation."""

        def percent(name: str) -> str:
            return with_interval(100 * derived[name], "%")

        sentences = [
            f"The default probability in a period is {percent('long_run_probability')} in the "
            f"long run (through the cycle), and {percent('p0')} after a long spell without "
            "defaults."
        ]
        if not self._moves:
            sentences.append(
                f"Given the defaults so far (point in time), it is {percent('next_probability')} "
                "in the next period."
            )
        sentences.append(
            f"The default correlation is {with_interval(derived['long_run_correlation'])} in the "
            f"long run, and {with_interval(derived['rho'])} given the past. Neither is Basel's "
            "asset correlation."
        )
        if self._moves:
            sentences.append(
                "These figures hold p0 and nu still: covariates at their means, and no season or "
                "drift."
            )
        runaway = np.mean(derived["p0"] + derived["nu"] >= 1)
        if runaway:
            share = f"{runaway:.1%}" if runaway >= 0.001 else "under 0.1%"
            sentences.append(
                f"In {share} of the draws p0 + nu ≥ 1, so defaults grow until they take the whole "
                "pool. Both long-run figures count as 1 there: go by their medians."
            )
        return sentences

    def read_mode(self, sampled: Values) -> Mode:
        """Judge p0 and rho by what they do in a pool of this size."""
        values, bounds, notes = super().read_mode(sampled)
        values["steady_mean"] = np.minimum(values["steady_mean"], self.exposure.mean())
        meanings = {"p0": _NO_BASELINE, "rho": _NO_CORRELATION}
        bounds = [bound for bound in bounds if bound.parameter.name not in meanings]
        for parameter in self.free:
            if parameter.name in meanings:
                size = values[parameter.name] * self._typical_pool
                bounds.append(Bound(parameter, size < NEGLIGIBLE, meanings[parameter.name]))
        return Mode(values, bounds, notes)

    def equations(self) -> list[str]:
        """Write the default probability in the place of the mean."""
        excitation = excitation_formula(self, "(x_s / N_s)")
        probability = f"p_t = min(1, {self.baseline.formula('p0')} + {excitation})"
        key = "N_t: number at risk; p_t: default probability; rho: default correlation"
        return [*count_equations(self, probability), f"{key}, both given the past"]

    # ---- Fitting

    @property
    def _mean_share(self) -> float:
        return min(float(self.data.means[0]) / self._typical_pool, 0.99)

    def guesses(self) -> list[dict[str, TensorLike]]:
        """Turn guesses of counts into shares."""
        shares = {"p0": self._mean_share / 2, "rho": 1 / (1 + self._typical_pool)}
        return [guess | shares for guess in super().guesses()]

    def straighten(self, coordinates: Reparameterization, known: Tensors) -> None:
        """Have the sampler move in about the mean share, and the ratio of its two parts."""
        # Another prior may not span (0, 1), which this maps onto itself.
        if "p0" in self.given or self.priors.is_uniform or "nu" not in coordinates.positive:
            return
        xp, level, ratio = coordinates.xp, coordinates.values["p0"], coordinates.values["nu"]
        divisor = 1 + ratio * (1 - level)
        p0 = level / divisor
        values = {"p0": p0, "nu": level * ratio / (1 + ratio) / (1 - level)}
        values["nu"] /= coordinates.data(self._mean_share)
        coordinates.change(values, xp.log(level) - xp.log1p(-level) - 2 * xp.log(divisor))
        for start in coordinates.starts:
            start |= {"p0": self._mean_share / (1 + self._mean_share), "nu": 1.0}


class Urn(Model[UrnSpec]):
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
    _spec_class = UrnSpec

    def __init__(
        self,
        counts: TableLike,
        at_risk: TableLike,
        *,
        kernel: KernelLike = "exponential",
        priors: PriorsLike = None,
        history: str = "auto",
        presample: int = 0,
        covariates: TableLike | None = None,
        season: Seasons = None,
        harmonics: Harmonics = 1,
        absent: str = "error",
        nu_covariates: TableLike | None = None,
        nu_season: Seasons = None,
        drift: bool | str = False,
        nu_drift: bool | str = False,
    ) -> None:
        if at_risk is None:
            raise DataError(
                Message(
                    "urn_needs_pool",
                    "The urn needs at_risk, the pool of each period.",
                    "Without, use SENBD.",
                )
            )
        data = CountData(as_count_table(counts, absent=absent), presample)
        # A count in the presample excites by its share, so it needs its pool as any other does.
        data, pool = with_exposure(data, at_risk, name="at_risk", presample=0)
        assert pool is not None
        check_history(history)
        baseline, nu_predictor = checked_predictors(
            data,
            harmonics,
            covariates=covariates,
            season=season,
            drift=drift,
            nu_covariates=nu_covariates,
            nu_season=nu_season,
            nu_drift=nu_drift,
        )
        check_pool(pool, data.index, data.values)
        if data.idle is not None:
            # A missing count excites by its expected share, which even an empty pool has.
            data = replace(data, idle=data.idle & ~np.isnan(data.values))
        spec = UrnSpec(
            data=data,
            family=BETA_BINOMIAL,
            kernel=chosen_kernel(kernel),
            exposure=pool,
            baseline=baseline,
            nu_predictor=nu_predictor,
            requested_history=history,
        )
        super().__init__(with_priors(spec, priors, self.title))
        notify_of_gaps(self._spec)

    @property
    def counts(self) -> pd.Series:
        """A copy of the counts, as floats with NaN where missing."""
        return self._spec.data.presented(self._spec.data.counts.copy())
