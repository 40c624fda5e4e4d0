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
from senbd_bayes.errors import DataError, ReliabilityWarning, listing
from senbd_bayes.fits.draws import Draws, log_likelihood_group, numbered, per_draw
from senbd_bayes.fits.spec import CountSpec, rows_in

_PRIOR_DRAWS = 1000


def baseline_and_mean(spec: CountSpec, sampled: Values) -> tuple[np.ndarray, np.ndarray]:
    """Return the baseline and the conditional mean on (draw, series, period)."""
    check_size(rows_in(sampled), spec.data.values.size)
    baseline, mean = np.empty((2, rows_in(sampled), *spec.data.values.shape))
    for periods, dynamics, means, _ in spec.stretches(sampled):
        # In a full urn the mean is held below the baseline's share.
        baseline[..., periods] = np.minimum(dynamics.baseline * dynamics.pool, means)
        mean[..., periods] = means
    return baseline, mean


def one_step_counts(spec: CountSpec, sampled: Values, rng: np.random.Generator) -> np.ndarray:
    """Draw each count given the observed ones before it, on (draw, series, period)."""
    check_size(rows_in(sampled), spec.data.values.size)
    stretches = spec.stretches(sampled)
    return np.concatenate([draw_given_means(one, means, rng) for _, one, means, _ in stretches], 2)


def replicates(spec: CountSpec, sampled: Values, rng: np.random.Generator) -> Paths:
    """Let the counts run free, from those that are known but not scored."""
    data = spec.data
    check_size(rows_in(sampled), data.values.size)
    dynamics = spec.dynamics(spec.process_params(sampled, slice(None)))
    history = dynamics.empty_history(rows_in(sampled), len(data.series))
    return simulate_paths(dynamics, history, data.given, rng)


def components(draws: Draws) -> xr.Dataset:
    """See `Fit.components`."""
    baseline, mean = baseline_and_mean(draws.count_spec, draws.sampled)
    parts, data = (
        {"baseline": baseline, "excitation": mean - baseline, "mean": mean},
        draws.count_spec.data,
    )
    return xr.Dataset({k: data.labelled(v, draws.labels, data.index) for k, v in parts.items()})


def _row_of(data: CountData, series: Hashable) -> int:
    """Find a series by its name as text, as exposures are matched."""
    names = [str(name) for name in data.series]
    if str(series) not in names:
        raise DataError(f"The fit has no series {series!r}. Choose one of {listing(names)}.")
    row = names.index(str(series))
    if not data.is_scored[row].any():
        raise DataError(f"The series {series!r} has no scored count to predict. Choose another.")
    return row


def _own_terms(spec: CountSpec, sampled: Values, row: int) -> np.ndarray:
    """Return one series' terms of the likelihood, on (draw, 1, period)."""
    data = spec.data
    terms = np.empty((rows_in(sampled), 1, len(data.index)))
    for periods, dynamics, means, _ in spec.stretches(sampled):
        every = dynamics.score(means, data.fed[:, periods], data.is_scored[:, periods])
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

    def labelled(values: np.ndarray, labels: dict[str, object]) -> xr.Dataset:
        return shown.labelled(values, labels, index).to_dataset(name=spec.counts_name)

    def group(counts: np.ndarray, labels: dict[str, object]) -> xr.Dataset:
        counts = counts[..., rows, shown.scored]
        return labelled(counts if np.isnan(counts).any() else counts.astype(np.int64), labels)

    if free:
        paths = replicates(spec, draws.sampled, rng)
        if exploded := int(paths.exploded.sum()):
            warnings.warn(
                f"{exploded} replicates exploded, and are held at {EXPLOSION_LIMIT:g} events a "
                "period.",
                ReliabilityWarning,
                stacklevel=3,
            )
    counts = paths.counts if free else one_step_counts(spec, draws.sampled, rng)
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
    if (prior := spec.draw_prior(_PRIOR_DRAWS, rng)) is None:
        warnings.warn(
            f"There are no prior draws. {spec.no_refit} Use pm.sample_prior_predictive.",
            stacklevel=3,
        )
        return groups
    labels, paths = numbered(1, rows_in(prior)), replicates(spec, prior, rng)
    named = {k: v for k, v in spec.derive(prior).items() if k in draws.idata["posterior"]}
    predicted = group(paths.counts, labels).assign_attrs(exploded=int(paths.exploded.sum()))
    return groups | {"prior": per_draw(spec, named, labels), "prior_predictive": predicted}
