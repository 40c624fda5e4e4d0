"""What every model offers: its description, likelihood, MAP and posterior."""

import html
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Seed
from senbd_bayes.core.arguments import REAL, integer_seed
from senbd_bayes.core.parameters import DOMAINS, NATURAL_NAME, check_names, check_value
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.spec import MapEstimate
from senbd_bayes.models.posterior import inference_data
from senbd_bayes.models.priors import describe, ordered
from senbd_bayes.models.spec import BuiltInSpec


class Model[R: BuiltInSpec]:
    """A recipe as users hold it. A subclass's constructor checks its arguments and makes one."""

    title: ClassVar[str]
    _recipe_class: type[R]

    def __init__(self, spec: R) -> None:
        self._spec = spec
        self._graph: Any = None

    @classmethod
    def restored(cls, fields: Mapping[str, Any], arrays: xr.Dataset) -> Self:
        """For the package's own use: rebuild the model of a saved fit."""
        model = cls.__new__(cls)
        Model.__init__(model, cls._recipe_class.from_saved(fields, arrays))
        return model

    @property
    def spec(self) -> R:
        """For the package's own use: the recipe, with whatever was added to `pymc_model`."""
        if self._graph is None or not (additions := self._graph.additions):
            return self._spec
        return replace(self._spec, additions=additions, altered=self._graph)

    def __repr__(self) -> str:
        spec = self.spec
        equations, priors = (
            "".join(f"\n    {line}" for line in lines)
            for lines in (spec.equations(), _prior_lines(spec))
        )
        return f"{self.title} model of {spec.data_line}{equations}\nPriors{priors}"

    def _repr_html_(self) -> str:
        heading, rest = html.escape(repr(self)).split("\n", 1)
        return f"<strong>{heading}</strong><pre>{rest}</pre>"

    def __getstate__(self) -> dict[str, Any]:
        return {"_spec": self.spec, "_graph": None}

    @property
    def priors(self) -> dict[str, Any]:
        """Each stated parameter's ``Prior`` or fixed value, as `priors=` takes them."""
        from senbd_bayes.distributions.priors import as_prior

        spec = self._spec
        return {
            spec.public_name(p.name): as_prior(p.prior or {})
            if p.fixed is None
            else p.fixed.tolist()
            for p in spec.parameters
        }

    @property
    def pymc_model(self) -> Any:
        """The ``pymc.Model``, which defines the model; built on first use.

        `sample` and `find_map` honour whatever is added to it, such as a potential.
        """
        if self._graph is None:
            spec = self._spec
            graph = spec.graph(spec.parameters)
            graph.add_deterministics(spec.derive, {n: spec.dims(n) for n in spec.varying_names()})
            self._graph = graph
        return self._graph.model

    def log_likelihood(self, **parameters: Any) -> pd.Series:
        """Return ``log p(x_t | past)`` for each scored period.

        Parameters
        ----------
        **parameters : float or array_like
            A value for each parameter that is not fixed, in either parametrisation. `coef` has
            one for each baseline term, in order or by name. `past` may be left out, and is then 0,
            or the presample's mean where the model takes that.

        Returns
        -------
        pandas.Series
            The terms, whose sum is the log-likelihood. Those of several series are added up.
        """
        spec, given = self._spec, {}
        check_names(parameters, [*spec.known_names, *spec.latents], self.title)
        domains = {parameter.name: parameter.domain for parameter in spec.natural}
        for name, value in parameters.items():
            axes = {dim: spec.coords[dim] for dim in spec.dims(name)}
            value = np.broadcast_to(ordered(name, value, axes), [len(x) for x in axes.values()])
            domain = (DOMAINS | domains | spec.optional_values).get(spec.stated_name(name))
            given[name] = check_value(name, value, domain or REAL)
        named = {NATURAL_NAME.get(name, spec.stated_name(name)) for name in given}
        for parameter in spec.parameters:
            if parameter.natural_name not in named and parameter.fixed is not None:
                given[spec.public_name(parameter.name)] = parameter.fixed * parameter.allowed
                named.add(parameter.natural_name)
        named |= spec.optional_values.keys()
        if lacking := [name for name in (*domains, *spec.latents) if name not in named]:
            raise ValueError(f"log_likelihood needs a value for {lacking[0]}.")
        sampled = {name: np.asarray(value)[None] for name, value in spec.stated_from(given).items()}
        terms = np.hstack(list(spec.log_likelihood_blocks(sampled)))[0]
        return pd.Series(terms, index=spec.terms_index, name="log_likelihood")

    def find_map(self) -> MapEstimate:
        """Find the global mode of the posterior; under uniform priors, of the likelihood.

        Returns
        -------
        MapEstimate
            The estimates, AIC and BIC, and the estimates that lie on a bound.
        """
        if (estimate := self.spec.find_map()) is None:
            raise ValueError(f"{self.spec.no_refit} Build the model again, and add it.")
        return estimate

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
    ) -> Fit[Self]:
        """Draw from the posterior with nutpie's NUTS.

        Parameters
        ----------
        draws, tune : int
            The draws kept, and those spent on tuning before them, in each chain.
        chains : int, default 4
            The number of chains.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same draws, on any number of cores. The one exception is the
            process that first compiles a PyMC model, which can round differently from later ones.
        progressbar : bool, default True
            Show a bar on standard error if sampling takes over half a second.
        target_accept : float, optional
            By default 0.85, or 0.75 for a few parameters and 1,000 observations or more. If over
            0.1% of the draws then diverge, sampling is repeated at 0.98.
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
        spec = self.spec
        options |= {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
        label = f"Sampling {self.title}" if progressbar else None
        fit = Fit(
            self, inference_data(spec, spec.sample(integer_seed(random_seed), options, label))
        )
        if problems := fit.diagnostics.problems + spec.doubts():
            warnings.warn(f"{self.title}: {' '.join(problems)}", ReliabilityWarning, stacklevel=2)
        return fit


def _prior_lines(spec: BuiltInSpec) -> list[str]:
    lines = []
    for parameter in spec.parameters:
        name = spec.public_name(parameter.name)
        if parameter.fixed is not None:
            lines.append(f"{name} = {describe(parameter.fixed)} (fixed)")
            continue
        line = f"{name} ~ {describe(parameter.prior)}"
        if parameter.is_truncated:
            line += ", truncated to ({:g}, {:g})".format(*parameter.domain[1:3])
        if ruled_out := int((~parameter.allowed).sum()):
            line += f", with {ruled_out} ruled out by edges"
        lines.append(line)
    return lines + [f"added to pymc_model: {', '.join(spec.additions)}"] * bool(spec.additions)
