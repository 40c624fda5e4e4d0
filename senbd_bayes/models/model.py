"""What every model offers: its description, likelihood, MAP and posterior."""

import html
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Json, Seed, TableLike, Values
from senbd_bayes.core.arguments import REAL, integer_seed
from senbd_bayes.core.parameters import NATURAL_NAME, check_names, check_value, known_domains
from senbd_bayes.errors import Message, ReliabilityWarning, joined
from senbd_bayes.fits.fit import Fit
from senbd_bayes.models.estimate import MapEstimate, find_mode
from senbd_bayes.models.fitting import inference_data, sample_posterior
from senbd_bayes.models.priors import Choice, choices_of, describe, ordered
from senbd_bayes.models.spec import BuiltInSpec

if TYPE_CHECKING:
    import pymc as pm
    from pymc_extras.prior import VariableFactory

    from senbd_bayes.models.graph import Graph


class Model[S: BuiltInSpec]:
    """A model as users hold it. A subclass checks its arguments, and makes its specification."""

    title: ClassVar[str]
    _spec_class: type[S]

    def __init__(self, spec: S) -> None:
        self._spec = spec
        self._graph: Graph | None = None

    @classmethod
    def restored(cls, fields: Json, arrays: xr.Dataset) -> Self:
        """For the package's own use: rebuild the model of a saved fit."""
        model = cls.__new__(cls)
        Model.__init__(model, cls._spec_class.from_saved(fields, arrays))
        return model

    @property
    def spec(self) -> S:
        """For the package's own use: the specification, with whatever was added to `pymc_model`."""
        if self._graph is None or not self._graph.additions:
            return self._spec
        return replace(self._spec, additions=self._graph.additions, altered_graph=self._graph)

    def __repr__(self) -> str:
        spec = self.spec
        equations, priors = (
            "".join(f"\n    {line}" for line in lines)
            for lines in (spec.equations(), _prior_lines(spec))
        )
        return f"{self.title} model of {spec.data}{equations}\nPriors{priors}"

    def _repr_html_(self) -> str:
        heading, rest = html.escape(repr(self)).split("\n", 1)
        return f"<strong>{heading}</strong><pre>{rest}</pre>"

    def __getstate__(self) -> dict[str, object]:
        return {"_spec": self.spec, "_graph": None}

    @property
    def priors(self) -> "dict[str, VariableFactory | Choice]":
        """Each parameter's ``Prior`` or fixed value, as `priors=` takes them."""
        from senbd_bayes.distributions.priors import as_prior

        spec = self._spec
        return {
            spec.names.public(name): as_prior(choice) if isinstance(choice, dict) else choice
            for name, choice in choices_of(spec.parameters).items()
        }

    @property
    def pymc_model(self) -> "pm.Model":
        """The ``pymc.Model``, which defines the model; built on first use.

        `sample` and `find_map` honour whatever is added to it, such as a potential.
        """
        if self._graph is None:
            spec = self._spec
            graph = spec.build_graph(spec.parameters)
            graph.add_deterministics(spec.derive, {n: spec.dims(n) for n in spec.varying_names()})
            self._graph = graph
        return self._graph.model

    def log_likelihood(self, **parameters: TableLike) -> pd.Series:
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
        spec = self._spec
        check_names(parameters, [*spec.known_names, *spec.latents], self.title)
        sampled = {name: np.asarray(v)[None] for name, v in _complete(spec, parameters).items()}
        terms = np.hstack(list(spec.log_likelihood_blocks(sampled)))[0]
        return pd.Series(terms, index=spec.data.terms_index, name="log_likelihood")

    def find_map(self) -> MapEstimate:
        """Find the global mode of the posterior; under uniform priors, of the likelihood.

        Returns
        -------
        MapEstimate
            The estimates, AIC and BIC, and the estimates that lie on a bound.
        """
        estimate = find_mode(self.spec)
        if estimate is None:
            raise ValueError(
                Message(
                    "mode_needs_graph",
                    "{reason}",
                    "Build the model again, and add it.",
                    reason=self.spec.no_refit,
                )
            )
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
        **options: object,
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
        sample = sample_posterior(spec, integer_seed(random_seed), options, label)
        fit = Fit(self, inference_data(spec, sample))
        problems = fit.diagnostics.problems + spec.doubts()
        if problems:
            message = Message(
                "doubtful_fit",
                "{title}: {problems}",
                title=self.title,
                problems=joined(" ", problems),
                codes=[problem.code for problem in problems],
            )
            warnings.warn(message, ReliabilityWarning, stacklevel=2)
        return fit


def _complete(spec: BuiltInSpec, parameters: Mapping[str, TableLike]) -> Values:
    """Return one set of sampled values, from those that users give and the fixed ones."""
    natural = {parameter.name: parameter.domain for parameter in spec.natural}
    domains, given = known_domains() | natural | spec.optional_values, {}
    for name, value in parameters.items():
        axes = {dim: spec.coords[dim] for dim in spec.dims(name)}
        array = np.broadcast_to(ordered(name, value, axes), [len(axis) for axis in axes.values()])
        given[name] = check_value(name, array, domains.get(spec.names.sampled(name), REAL))
    covered = {NATURAL_NAME.get(name, spec.names.sampled(name)) for name in given}
    for parameter in spec.parameters:
        if parameter.natural_name not in covered and parameter.fixed is not None:
            given[spec.names.public(parameter.name)] = parameter.fixed_value
            covered.add(parameter.natural_name)
    covered |= spec.optional_values.keys()
    lacking = [name for name in (*natural, *spec.latents) if name not in covered]
    if lacking:
        raise ValueError(
            Message(
                "likelihood_lacks_value",
                "log_likelihood needs a value for {name}.",
                name=lacking[0],
            )
        )
    return spec.names.to_sampled(given)


def _prior_lines(spec: BuiltInSpec) -> list[str]:
    lines = []
    for parameter in spec.parameters:
        name = spec.names.public(parameter.name)
        if parameter.fixed is not None:
            lines.append(f"{name} = {describe(parameter.fixed)} (fixed)")
            continue
        line = f"{name} ~ {describe(parameter.prior)}"
        if parameter.is_truncated:
            line += f", truncated to ({parameter.domain.lower:g}, {parameter.domain.upper:g})"
        ruled_out = int((~parameter.allowed).sum())
        if ruled_out:
            line += f", with {ruled_out} ruled out by edges"
        lines.append(line)
    if spec.additions:
        lines.append(f"added to pymc_model: {', '.join(spec.additions)}")
    return lines
