"""The fitted periods as a model sees them: the parts of the mean, and predicted counts."""

import warnings
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.simulation import (
    EXPLOSION_LIMIT,
    Paths,
    check_size,
    draw_given_means,
    simulate_paths,
)
from senbd_bayes.data.counts import CountData, time_coordinate
from senbd_bayes.errors import DataError, Message, ReliabilityWarning, listing
from senbd_bayes.fits.draws import Draws, Labels, log_likelihood_group, numbered, per_draw
from senbd_bayes.fits.spec import CountSpec, batched_process, rows_in, stretches

_PRIOR_DRAWS = 1000


def baseline_and_mean(spec: CountSpec, sampled: Values) -> tuple[np.ndarray, np.ndarray]:
    """Return the baseline and the conditional mean on (draw, series, period)."""
    check_size(rows_in(sampled), spec.data.values.size)
    baseline, mean = np.empty((2, rows_in(sampled), *spec.data.values.shape))
    for periods, process, means, _ in stretches(spec, sampled):
        # In a full urn the mean is held below the baseline's share.
        baseline[..., periods] = np.minimum(process.baseline * process.pool, means)
        mean[..., periods] = means
    return baseline, mean


def one_step_counts(spec: CountSpec, sampled: Values, rng: np.random.Generator) -> np.ndarray:
    """Draw each count given the observed ones before it, on (draw, series, period)."""
    check_size(rows_in(sampled), spec.data.values.size)
    parts = [draw_given_means(part.process, part.means, rng) for part in stretches(spec, sampled)]
    return np.concatenate(parts, axis=2)


def replicates(spec: CountSpec, sampled: Values, rng: np.random.Generator) -> Paths:
    """Let the counts run free, from those that are known but not scored."""
    data = spec.data
    check_size(rows_in(sampled), data.values.size)
    process = batched_process(spec, spec.process_params(sampled, slice(None)))
    states = process.initial_states(rows_in(sampled), len(data.series))
    return simulate_paths(process, states, data.given, rng)


def components(draws: Draws) -> xr.Dataset:
    """Return the draws of each period's baseline, excitation and mean, labelled for users."""
    data = draws.count_spec.data
    baseline, mean = baseline_and_mean(draws.count_spec, draws.sampled)
    parts = {"baseline": baseline, "excitation": mean - baseline, "mean": mean}
    return xr.Dataset(
        {name: data.labelled(part, draws.labels, data.index) for name, part in parts.items()}
    )


def _row_of(data: CountData, series: Hashable) -> int:
    """Find a series by its name as text, as exposures are matched."""
    names = [str(name) for name in data.series]
    if str(series) not in names:
        raise DataError(
            Message(
                "predictive_unknown_series",
                "The fit has no series {series!r}.",
                "Choose one of {names}.",
                series=series,
                names=listing(names),
            )
        )
    row = names.index(str(series))
    if not data.is_scored[row].any():
        raise DataError(
            Message(
                "predictive_unscored_series",
                "The series {series!r} has no scored count to predict.",
                "Choose another.",
                series=series,
            )
        )
    return row


def _own_terms(spec: CountSpec, sampled: Values, row: int) -> np.ndarray:
    """Return one series' terms of the likelihood, on (draw, 1, period)."""
    data = spec.data
    terms = np.empty((rows_in(sampled), 1, len(data.index)))
    for periods, process, means, _ in stretches(spec, sampled):
        every = process.log_likelihood(means, data.fed[:, periods], data.is_scored[:, periods])
        terms[:, 0, periods] = every[:, row]
    return terms


def predictive_groups(
    draws: Draws, rng: np.random.Generator, free: bool, series: Hashable | None
) -> dict[str, xr.Dataset]:
    """Return the groups that `Fit.with_predictive` adds or replaces."""
    spec, data = draws.count_spec, draws.count_spec.data
    shown, rows = data, slice(None)
    if series is not None:
        row = _row_of(data, series)
        rows = slice(row, row + 1)
        idle = None if data.idle is None else data.idle[rows]
        shown = replace(data, counts=data.counts.iloc[:, rows], series_dims=(), idle=idle)
    index = time_coordinate(data.index[shown.scored], boxed=True)["time"]

    def labelled(values: np.ndarray, labels: Labels) -> xr.Dataset:
        return shown.labelled(values, labels, index).to_dataset(name=spec.observed_name)

    def group(counts: np.ndarray, labels: Labels) -> xr.Dataset:
        counts = counts[..., rows, shown.scored]
        return labelled(counts if np.isnan(counts).any() else counts.astype(np.int64), labels)

    if free:
        paths = replicates(spec, draws.sampled, rng)
        counts = paths.counts
        if paths.exploded.any():
            message = Message(
                "predictive_paths_exploded",
                "{exploded} replicates exploded, and are held at {limit:g} events a period.",
                exploded=int(paths.exploded.sum()),
                limit=EXPLOSION_LIMIT,
            )
            warnings.warn(message, ReliabilityWarning, stacklevel=3)
    else:
        counts = one_step_counts(spec, draws.sampled, rng)
    groups = {
        "posterior_predictive": group(counts, draws.labels),
        "observed_data": group(data.values, {}),
    }
    stored = draws.idata.children.get("log_likelihood")
    if series is not None:
        terms = _own_terms(spec, draws.sampled, row)[..., shown.scored]
        groups["log_likelihood"] = labelled(terms, draws.labels).assign_attrs(series=str(series))
    elif stored is not None and "series" in stored.attrs:  # An earlier call chose one.
        groups |= log_likelihood_group(spec, draws.sampled, draws.labels)
    prior = spec.draw_prior(_PRIOR_DRAWS, rng)
    if prior is None:
        warnings.warn(
            Message(
                "no_prior_draws",
                "There are no prior draws. {reason}",
                "Use pm.sample_prior_predictive.",
                reason=spec.no_refit,
            ),
            stacklevel=3,
        )
        return groups
    labels, paths = numbered(1, rows_in(prior)), replicates(spec, prior, rng)
    derived = {k: v for k, v in spec.derive(prior).items() if k in draws.idata["posterior"]}
    predicted = group(paths.counts, labels).assign_attrs(exploded=int(paths.exploded.sum()))
    return groups | {"prior": per_draw(spec, derived, labels), "prior_predictive": predicted}
