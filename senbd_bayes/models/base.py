"""What every model offers: its description, likelihood, MAP and posterior."""

import html
import warnings
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from senbd_bayes.data.counts import as_count_table
from senbd_bayes.data.exposure import checked_exposure
from senbd_bayes.data.limits import MIN_PERIODS
from senbd_bayes.data.terms import Terms
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError, DataWarning, ReliabilityWarning
from senbd_bayes.models.description import data_line, equation_lines, prior_lines
from senbd_bayes.models.estimate import MapEstimate, find_map
from senbd_bayes.models.fit import Fit
from senbd_bayes.models.priors import check_choice, plain_choices
from senbd_bayes.models.sampling import Seed, draw_posterior, inference_data, integer_seed
from senbd_bayes.models.specification import AT_ORIGIN, CENTRED_M0, Specification, scored_counts
from senbd_bayes.process.arguments import check_count
from senbd_bayes.process.distributions import FAMILIES
from senbd_bayes.process.kernels import kernel_named
from senbd_bayes.process.parameters import NATURAL_NAME, check_names, check_value


class Model:
    """A count distribution, a kernel and a baseline put together, with data and priors."""

    title: ClassVar[str]
    _family: ClassVar[str]
    _excited: ClassVar[bool] = True
    _several: ClassVar[bool] = False
    _announces_missing = True

    def __init__(
        self,
        counts: Any,
        *,
        kernel: str = "exponential",
        priors: Any = None,
        presample: int = 0,
        exposure: Any = None,
        covariates: Any = None,
        season: Any = None,
        harmonics: Any = 1,
        absent: str = "error",
    ) -> None:
        table = as_count_table(counts, several=self._several, absent=absent)
        requested = plain_choices(priors)
        named = [] if isinstance(requested, str) else list(requested)
        chosen_kernel, centred = kernel_named(kernel), set(named).isdisjoint(AT_ORIGIN)
        presample = check_count("presample", presample, minimum=0)
        if exposure is not None:
            exposure = checked_exposure(
                exposure, table.index, table.columns, counts=table, presample=presample
            )
        scored = scored_counts(table.to_numpy().T, presample, exposure).any(axis=0)
        terms = Terms.checked(
            table.index, covariates, season, harmonics, centred=centred, scored=scored
        )
        if not terms.seasons and harmonics != 1:
            raise ValueError("harmonics needs a season: its length in periods, such as season=12.")
        self._spec = spec = Specification(
            family=FAMILIES[self._family],
            kernel=chosen_kernel if self._excited else None,
            counts=table,
            presample=presample,
            baseline=terms,
            exposure=exposure,
            edges=self._edges(table.columns),
            requested=requested,
        )
        self._check_scored()
        self._check_names(named)
        for parameter in spec.parameters if named else []:
            check_choice(parameter)
        if self._announces_missing and (missing := np.isnan(spec.values)).any():
            first = format_period(table.index[missing.any(axis=0).argmax()])
            warnings.warn(
                f"{missing.sum()} of {missing.size} counts are missing, the first at {first}. They "
                "are left out of the likelihood, and excite later periods by their expected value.",
                DataWarning,
                stacklevel=2 + self._several,
            )

    @classmethod
    def _from_specification(cls, spec: Specification) -> Self:
        model = cls.__new__(cls)
        model._spec = spec
        return model

    @classmethod
    def _quietly(cls, counts: Any, **options: Any) -> Self:
        """Build the model without the warning of missing counts, for callers that report them."""
        model = cls.__new__(cls)
        model._announces_missing = False
        cls.__init__(model, counts, **options)
        return model

    def _edges(self, series: pd.Index) -> np.ndarray | None:
        return None

    def _check_scored(self) -> None:
        spec = self._spec
        for name, counts, scored in zip(spec.counts, spec.values, spec.is_scored, strict=True):
            if scored.sum() < MIN_PERIODS or not counts[scored].any():
                raise DataError(
                    f"After presample={spec.presample}, {name} is too short or all zero: a fit "
                    f"needs {MIN_PERIODS} scored counts with some events. Lower presample."
                )

    def _check_names(self, names: list[str]) -> None:
        check_names(names, self._spec.known_names, self.title)
        if CENTRED_M0 in names and (others := [name for name in names if name in AT_ORIGIN]):
            raise ValueError(
                f"{others[0]} is about covariates of zero, and {CENTRED_M0} about their means. "
                f"Use M0, or else {CENTRED_M0} with nu and omega."
            )

    def __repr__(self) -> str:
        spec = self._spec
        equations, priors = (
            "".join(f"\n    {line}" for line in lines)
            for lines in (equation_lines(spec), prior_lines(spec))
        )
        return f"{self.title} model of {data_line(spec)}{equations}\nPriors{priors}"

    def _repr_html_(self) -> str:
        heading, rest = html.escape(repr(self)).split("\n", 1)
        return f"<strong>{heading}</strong><pre>{rest}</pre>"

    def __getstate__(self) -> dict[str, Any]:
        return {"_spec": self._spec}

    @property
    def counts(self) -> pd.Series | pd.DataFrame:
        """A copy of the counts, as floats with NaN where missing."""
        counts = self._spec.counts.copy()
        return counts if self._several else counts.iloc[:, 0]

    @property
    def priors(self) -> dict[str, Any]:
        """Each stated parameter's ``Prior`` or fixed value, as `priors=` takes them."""
        from pymc_extras.prior import Prior

        spec = self._spec
        return {
            spec.public_name(p.name): Prior.from_dict(p.prior)
            if p.fixed is None
            else p.fixed.tolist()
            for p in spec.parameters
        }

    @cached_property
    def pymc_model(self) -> Any:
        """The ``pymc.Model``, for PyMC's own functions; built on first use.

        It has the same density as `sample` and `find_map` use. They do not see changes made to it.
        """
        from senbd_bayes.models.graph import build_model

        model = build_model(self._spec)
        self._built_with = set(model.named_vars)
        return model

    def _refuse_altered_graph(self) -> None:
        if "pymc_model" in vars(self) and (
            added := self.pymc_model.named_vars.keys() - self._built_with
        ):
            raise ValueError(
                f"{min(added)!r} was added to pymc_model, and this method would ignore it. Use "
                "pm.sample or pm.find_MAP with model=model.pymc_model, or build the model again."
            )

    def _box_problems(self) -> list[str]:
        if self._spec.requested != "uniform":
            return []
        best = self._spec.derive(self._spec.most_likely.values)
        return [
            f"The likelihood is highest at infinite {p.name}, so the posterior shows only the "
            "uniform box, and is falsely sure. Use the default priors."
            for p in self._spec.free
            if p.name in ("K0", "L0", "size") and np.isinf(best[p.name])
        ]

    def log_likelihood(self, **parameters: Any) -> pd.Series:
        """Return ``log p(x_t | past)`` for each scored period.

        Parameters
        ----------
        **parameters : float or array_like
            A value for each parameter that is not fixed, in either parametrisation. `coef` has
            one for each baseline term, in order or by name.

        Returns
        -------
        pandas.Series
            The terms, whose sum is the log-likelihood. Those of several series are added up.
        """
        spec = self._spec
        self._check_names(list(parameters))
        given = {NATURAL_NAME.get(name, name): name for name in parameters}
        given.setdefault("M0", given.get(CENTRED_M0, ""))
        stated = {}
        for parameter in spec.parameters:
            if name := given.get(parameter.natural_name):
                value = spec.ordered(name, parameters[name])
                name = "M0" if name == CENTRED_M0 else name
                stated[name] = check_value(name, value)
            elif parameter.fixed is not None:
                stated[parameter.name] = parameter.fixed * parameter.allowed
            else:
                raise ValueError(f"log_likelihood needs a value for {parameter.natural_name}.")
        if spec.baseline.covariate_names:
            baseline, at_mean = spec.baseline, (given["M0"] or spec.public_name("M0")) == CENTRED_M0
            effects = (stated["coef"] * baseline.means).sum(axis=-1)
            # The table's covariates may be centred or not, whichever baseline was given.
            for name in stated.keys() & AT_ORIGIN:
                shift = baseline.centred - (name == "M0" and at_mean)
                stated[name] = stated[name] * np.exp(shift * effects)
        vectors = spec.vectors({name: np.asarray(value)[None] for name, value in stated.items()})
        terms = spec.filter(vectors).log_likelihood(spec.table)[0, spec.scored]
        return pd.Series(terms, index=spec.counts.index[spec.scored], name="log_likelihood")

    def find_map(self) -> MapEstimate:
        """Find the global mode of the posterior; under uniform priors, of the likelihood.

        Returns
        -------
        MapEstimate
            The estimates, AIC and BIC, and the estimates that lie on a bound.
        """
        self._refuse_altered_graph()
        return find_map(self._spec)

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 500,
        chains: int = 4,
        random_seed: Seed = None,
        progressbar: bool = True,
        target_accept: float | None = None,
        **options: Any,
    ) -> Fit:
        """Draw from the posterior with nutpie's NUTS.

        Parameters
        ----------
        draws, tune : int
            The draws kept, and those spent on tuning before them, in each chain.
        chains : int, default 4
            The number of chains.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same draws, on any number of cores.
        progressbar : bool, default True
            Show a bar on standard error if sampling takes over half a second.
        target_accept : float, optional
            By default 0.85; if over 0.1% of the draws then diverge, sampling is repeated at 0.98.
        **options
            Passed to ``nutpie.sample``, such as `cores`, `maxdepth` or `adaptation`.

        Returns
        -------
        Fit
            The draws, as `idata`, with this model.

        Warns
        -----
        ReliabilityWarning
            If the draws diverge, the chains disagree or the effective sample size is small.
        """
        self._refuse_altered_graph()
        drawn = draw_posterior(
            self._spec,
            integer_seed(random_seed),
            draws=draws,
            tune=tune,
            chains=chains,
            target_accept=target_accept,
            progress=f"Sampling {self.title}" if progressbar else None,
            **options,
        )
        fit = Fit(self, inference_data(self._spec, drawn))
        if problems := fit.diagnostics.problems + self._box_problems():
            warnings.warn(f"{self.title}: {' '.join(problems)}", ReliabilityWarning, stacklevel=2)
        return fit
