"""Fitting a specification: the choice of route, the priors, the likelihood's maximum, and NUTS."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from senbd_bayes import __version__
from senbd_bayes.aliases import PriorsLike, Values
from senbd_bayes.core.parameters import CUSTOM_PRIORS, Parameter, check_names
from senbd_bayes.errors import Message, argument
from senbd_bayes.fits.draws import log_likelihood_group, numbered, observed_group, per_draw
from senbd_bayes.inference.optimiser import Maximum
from senbd_bayes.inference.sampling import Goal, Parameterization, Sample, draw_posterior
from senbd_bayes.models.priors import (
    Choice,
    PriorChoices,
    check_prior,
    named_in,
    plain_choice,
)
from senbd_bayes.models.spec import BuiltInSpec
from senbd_bayes.precompiled.posterior import PrecompiledPosterior, has_formulas_for

# With covariates far from zero, a derived value can be too large for ArviZ to take its moments.
_LARGEST = 1e70


def choose_route(spec: BuiltInSpec, parameters: list[Parameter], goal: Goal) -> Parameterization:
    """Return a model's density: the precompiled one if that serves, and else its PyMC graph's.

    Both are the same function of the parameters. The first needs no PyMC, and is compiled only once
    for an installation.
    """
    constant = None if spec.additions else spec.constant_model()
    if constant is not None and has_formulas_for(constant, parameters):
        return PrecompiledPosterior(constant, parameters, goal)
    graph = spec.altered_graph or spec.build_graph(parameters)
    return graph.posterior(goal, spec.guesses(), spec.reparameterize)


def sample_posterior(
    spec: BuiltInSpec, seed: int, options: Mapping[str, object], progress: str | None = None
) -> Sample:
    """Draw from the posterior; `progress` labels the bar, if there is to be one."""
    if not spec.estimated and not spec.additions:
        raise ValueError(
            Message(
                "nothing_to_sample",
                "Every parameter is fixed, so there is nothing to sample.",
                "Free one.",
            )
        )
    if spec.additions and spec.altered_graph is None:
        raise ValueError(spec.no_refit)
    return draw_posterior(
        lambda: choose_route(spec, spec.parameters, "sample"), seed, options, progress
    )


# ---- Maxima


def maximise_density(spec: BuiltInSpec, parameters: list[Parameter], goal: Goal) -> Maximum:
    """Return the mode of the posterior, or the maximum of the likelihood."""
    route = choose_route(spec, parameters, goal)
    maximum = route.maximum()
    if isinstance(route, PrecompiledPosterior):
        return maximum
    # The graph route moves in logarithms, and so can only approach a zero.
    values = dict(maximum.values)
    for parameter in parameters:
        may_be_zero = parameter.domain.lower == 0 and parameter.domain.opening == "["
        if parameter.fixed is None and may_be_zero:
            value = values[parameter.name]
            values[parameter.name] = np.where(value < parameter.negligible, 0.0, value)
    return maximum._replace(values=values)


def maximise_likelihood(spec: BuiltInSpec) -> Maximum:
    """Return the maximum of the likelihood, with only the fixed parameters held."""
    fixed = {name: choice for name, choice in spec.given.items() if not isinstance(choice, dict)}
    # The default priors get no weight. They stand in for a uniform box, which rests on this result.
    choices = spec.default_priors() | fixed
    priors = PriorChoices(spec.priors.requested, stored=choices)
    plain = replace(spec, priors=priors, additions=(), altered_graph=None)
    if plain.estimated:
        return maximise_density(plain, plain.parameters, "likelihood")
    values = {parameter.name: parameter.fixed_value for parameter in plain.parameters}
    return Maximum(values, total_log_likelihood(plain, values), converged=True)


def total_log_likelihood(spec: BuiltInSpec, values: Values) -> float:
    """Return the log-likelihood at one set of sampled values."""
    row = {name: value[None] for name, value in values.items()}
    return sum(float(block.sum()) for block in spec.log_likelihood_blocks(row))


# ---- Priors


def with_priors[S: BuiltInSpec](spec: S, priors: PriorsLike, title: str) -> S:
    """Check the user's argument `priors`, and return the model under them."""
    names = named_in(priors)
    check_names(names, spec.known_names, title)
    requested: str | dict[str, Choice] = {}
    if isinstance(priors, Mapping):
        requested = {n: plain_choice(n, priors[n], spec.dims(n), spec.coords) for n in names}
    elif priors == "uniform":
        requested = "uniform"
    if requested == "uniform" and spec.latents:
        raise ValueError(
            Message(
                "uniform_with_latents",
                "{uniform} is built around the maximum of the likelihood, and a model with a path "
                "or partial pooling has none.",
                "Use the default priors.",
                uniform=argument("priors", "uniform"),
            )
        )
    spec = replace(spec, priors=PriorChoices(requested))
    if names:
        for parameter in spec.parameters:
            check_prior(parameter, spec.coords)
    spec.check()
    return spec


# ---- The draws as the groups that ArviZ reads


def inference_data(spec: BuiltInSpec, sample: Sample) -> xr.DataTree:
    """Return the draws with all that ArviZ needs to judge them."""
    labels, log_prior = numbered(*sample.statistics["diverging"].shape), {}
    for parameter in spec.free:
        if parameter.standard is not None:
            densities = parameter.standard.log_density(sample.sampled[parameter.name])
            log_prior[spec.names.public(parameter.name)] = densities * parameter.allowed
    if CUSTOM_PRIORS in sample.sampled:
        log_prior[CUSTOM_PRIORS] = sample.sampled[CUSTOM_PRIORS]
    groups = sampled_groups(spec, sample)
    groups["log_prior"] = per_draw(spec, log_prior, labels)
    groups["observed_data"] = observed_group(spec)
    groups |= log_likelihood_group(spec, _own_values(spec, sample), labels)
    return xr.DataTree.from_dict(groups)


def sampled_groups(spec: BuiltInSpec, sample: Sample) -> dict[str, xr.Dataset]:
    """Return the groups `posterior` and `sample_stats`, which are all that a fit needs."""
    labels, names = numbered(*sample.statistics["diverging"].shape), spec.varying_names()
    derived = spec.derive(_own_values(spec, sample))
    if "M0" in names and "M0" not in spec.estimated and not derived["M0"].max() < _LARGEST:
        names -= {"M0", "K0", "L0"}
    values = {name: rows for name, rows in derived.items() if name in names}
    posterior = per_draw(spec, values, labels)
    for name in spec.additions:
        if name in sample.sampled:
            posterior[name] = _labelled_addition(spec, name, sample.sampled[name], posterior)
    posterior.attrs = {"senbd_bayes_version": __version__, **sample.settings}
    statistics = {name: (tuple(labels), values) for name, values in sample.statistics.items()}
    return {"posterior": posterior, "sample_stats": xr.Dataset(statistics, labels)}


def _own_values(spec: BuiltInSpec, sample: Sample) -> Values:
    others = {CUSTOM_PRIORS, *spec.additions}
    return {name: rows for name, rows in sample.sampled.items() if name not in others}


def _labelled_addition(
    spec: BuiltInSpec, name: str, rows: np.ndarray, posterior: xr.Dataset
) -> xr.DataArray:
    """Label a variable that the user added, by the dimensions that it has in the PyMC model."""
    assert spec.altered_graph is not None
    model = spec.altered_graph.model
    known = {**model.coords, **spec.coords, "time": spec.data.terms_index}
    coords = {dim: posterior.get_index(dim) for dim in ("chain", "draw")}
    dims = model.named_vars_to_dims.get(name) or [None] * (rows.ndim - 1)
    for axis, (dim, size) in enumerate(zip(dims, rows.shape[1:], strict=True)):
        labels = known.get(dim)
        if dim is None or posterior.sizes.get(dim, size) != size:
            dim = f"{name}_dim_{axis}"
        coords[dim] = range(size) if labels is None else list(labels)
    return xr.DataArray(rows.reshape([len(axis) for axis in coords.values()]), coords, list(coords))
