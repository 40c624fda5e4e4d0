"""The report on the fit itself: fitted counts, parameters, sampling, and what is left open."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from importlib import metadata

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from senbd_bayes import __version__
from senbd_bayes.errors import Message, phrase
from senbd_bayes.evaluation.checks import MANY_SERIES
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.spec import CountSpec, entries
from senbd_bayes.models.estimate import MapEstimate
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import (
    SENSITIVE,
    Analysis,
    array_entries,
    boxed,
    has_log_prior,
)
from senbd_bayes.reporting.canvas import Size, picture
from senbd_bayes.reporting.parts import (
    MOST_ROWS,
    Finding,
    Group,
    Part,
    Parts,
    Picture,
    Table,
    Text,
    in_greek,
    listing,
    number,
    paragraph,
    plural,
    quoted,
    side_by_side,
)
from senbd_bayes.reporting.prediction_plots import draw_fit, plot_fit

# Of many series, this many of the largest are drawn, and as many of the worst fitted.
_SHOWN_SERIES = 4
_STRIP = (canvas.WIDE[0], 2.0)
_HALF_STRIP = (canvas.HALF[0], 2.0)

# Past these the second lag weighs under 0.001 of the first, and all values fit alike.
_UNMEASURABLE = {"beta": 7, "gamma": 10}
# A series that began from nothing has draws of its past as small as 1e-60.
_NO_PAST = 1e-9
_UNBOUNDED = ("K0", "L0", "beta", "gamma", "size")
_POOLED = ("M0", "nu", "omega", "inverse_size")
_MEANINGS = {
    "nu": "branching ratio ν",
    "M0": "baseline count per period",
    "M0_at_mean": "baseline at the covariates' means",
    "decay": "excitation kept each period",
    "gamma": "exponent of the kernel",
    "omega": "overdispersion: variance / mean − 1",
    "inverse_size": "overdispersion: 1 / size",
    "past": "level before the first count",
    "coef": "effect on the log baseline",
    "nu_coef": "effect on log ν",
    "drift_sd": "scale of the log baseline's drift",
    "nu_drift_sd": "scale of the drift of log ν",
    "reversion": "how the baseline's drift reverts",
    "nu_reversion": "how the drift of ν reverts",
    "branching": "offspring [target, source]",
    "K0": "baseline shape: M0 / omega",
    "L0": "count that doubles the next mean",
    "beta": "rate of decay: −log(decay)",
    "size": "negative binomial shape",
    "spread": "offspring in a neighbour of weight 1",
    "nu_network": "ν of all the series together",
    "p0": "default probability after a quiet spell",
    "rho": "default correlation, given the past",
    "next_probability": "default probability of the next period",
    "long_run_probability": "default probability in the long run",
    "long_run_correlation": "default correlation in the long run",
    "theta0": "baseline events per unit of time",
    "tau": "mean delay of the offspring",
    **{f"{name}_typical": f"{name} of a typical series" for name in _POOLED},
    **{f"{name}_sd": f"how far log {name} differs between series" for name in _POOLED},
}

# More estimates on a bound than this are listed, and not explained one by one.
_MOST_BOUNDS = 6
_MOST_SENSITIVITIES = 15

_LIBRARIES = ("nutpie", "numba", "numpy", "scipy", "arviz-stats", "pymc", "matplotlib")
_SETTINGS = ("draws", "tune", "chains", "target_accept", "random_seed")


# The data and the fit.


def fit_section(analysis: Analysis) -> Parts:
    """Draw the data with what the best model expects of it."""
    if isinstance(analysis.fits[analysis.best].spec, CountSpec):
        return _fitted_counts(analysis)
    return _fitted_events(analysis)


def _fitted_counts(analysis: Analysis) -> Parts:
    """Draw the total, and under it each series; of many, the largest and the worst fitted."""
    series = range(len(analysis.fits[analysis.best].draws.count_spec.data.series))
    note = (
        f"How {quoted(analysis.best)} predicts each period from those before it. About nine counts "
        "in ten should lie in the band. The baseline is what it expects with no help from earlier "
        "events."
    )
    if analysis.hindsight:
        note += (
            " Its path was fitted to all the counts, later ones too, so the band holds more of "
            "them than a true forecast would."
        )
    yield Text("The data and the fit", "heading")
    yield Text(note, "note")
    yield side_by_side(_fit_picture(analysis, series, canvas.WIDE, leading=True))
    if len(series) > MANY_SERIES:
        yield from _notable_series(analysis)
    elif len(series) > 1:
        strips = [side_by_side(_fit_picture(analysis, [k], _STRIP)) for k in series]
        yield Group(strips, "folded", "Each series")


def _notable_series(analysis: Analysis) -> Parts:
    data = analysis.fits[analysis.best].draws.count_spec.data
    _, lower, upper = median_and_interval(analysis.predicted.counts, 0.9)
    outside = data.is_scored & ((data.values < lower) | (data.values > upper))
    missed = outside.sum(axis=1) / data.is_scored.sum(axis=1).clip(1)
    largest = np.argsort(-data.means, kind="stable")[:_SHOWN_SERIES]
    worst = np.argsort(-missed, kind="stable")[:_SHOWN_SERIES]
    yield Text("The largest series", "subheading")
    yield side_by_side(*(_fit_picture(analysis, [k], _HALF_STRIP) for k in largest))
    yield Text("The worst fitted", "subheading")
    yield Text(
        f"These have the most counts outside the band: {missed[worst].min():.0%} to "
        f"{missed[worst].max():.0%} of them.",
        "note",
    )
    yield side_by_side(*(_fit_picture(analysis, [k], _HALF_STRIP) for k in worst))


def _fit_picture(
    analysis: Analysis, positions: Sequence[int], size: Size, leading: bool = False
) -> Picture:
    """Draw the total of the series at these positions; the `leading` picture has the legend."""
    fit = analysis.fits[analysis.best]

    def draw(ax: Axes) -> None:
        draw_fit(ax, fit, analysis.predicted, positions)
        if leading:
            canvas.legend_below(ax)

    name = canvas.total_name(fit.draws.count_spec.data.series, positions)
    alt = f"{name}: counts over time, with the model's baseline, mean and 90% one-step band."
    return picture(draw, size, alt, narrow=leading)


def _fitted_events(analysis: Analysis) -> Parts:
    yield Text("The events and the fit", "heading")
    yield Text(
        f"The intensity of {quoted(analysis.best)} is the rate at which it expects events, given "
        "those before. The baseline is that rate with no help from earlier events.",
        "note",
    )
    alt = "The events over time, with the model's baseline and intensity."
    draw = partial(plot_fit, analysis.fits[analysis.best])
    yield side_by_side(picture(draw, canvas.WIDE, alt, narrow=True))


# The parameters.


def meaning_finding(analysis: Analysis) -> Finding | None:
    """Say what the estimates mean in the model's own field, for the best model that can."""
    for name, fit in analysis.fits.items():
        spec = fit.spec
        if sentences := spec.interpret(fit.draws.derived):
            under = f", under {quoted(name)}" if len(analysis.fits) > 1 else ""
            return Finding(f"{spec.interpretation_title}{under}.", in_greek(paragraph(sentences)))
    return None


def parameters_section(analysis: Analysis) -> Parts:
    """Give a table for each fit; of a long one, only the single numbers are unfolded."""
    note = "The median and interval describe the whole posterior."
    if any(analysis.estimates.values()):
        note += " The MAP is the single most probable set of values."
    yield Text("Parameters", "heading")
    yield Text(note, "note")
    for name, fit in analysis.fits.items():
        estimate, title = analysis.estimates[name], fit.model.title
        parts: list[Part] = [Text(title if name == title else f"{name} ({title})", "subheading")]
        table = parameter_table(fit, estimate)
        if len(table.rows) > MOST_ROWS:
            arrays = array_entries(fit)
            parts.append(table._replace(rows=[row for row in table.rows if row[0] not in arrays]))
            parts.append(Group([table], "folded", f"All {len(table.rows)} parameters"))
        else:
            parts.append(table)
        if estimate:
            parts += [Text(note, "small") for note in estimate.notes]
        yield Group(parts, "whole")


def parameter_table(fit: Fit, estimate: MapEstimate | None) -> Table:
    """Set any MAP beside the posterior of each parameter, leaving out edges that are ruled out."""
    spec = fit.spec
    rows = []
    for name, draws in fit.draws.derived.items():
        if (name == "nu" and not draws.any()) or "time" in spec.dims(name):
            continue
        columns = draws.reshape(len(draws), -1).T
        for label, values in zip(entries(spec, {name: draws[0]}), columns, strict=True):
            fixed = (values == values[0]).all()
            if fixed and name == "branching" and not values[0]:
                continue
            row = [label]
            if estimate:
                row.append("" if fixed else _mode_cell(estimate, name, label))
            row += [number(values[0]), "fixed"] if fixed else _posterior_cells(name, values)
            rows.append([*row, _MEANINGS.get(name, "")])
    first = ["Parameter", "MAP"] if estimate else ["Parameter"]
    return Table([*first, "Median", "90% interval", "Meaning"], rows, ends_in_words=True)


def _posterior_cells(name: str, draws: np.ndarray) -> list[str]:
    median, lower, upper = (_value_cell(name, value) for value in median_and_interval(draws, 0.9))
    return [median, lower if lower == upper else f"{lower} to {upper}"]


def _mode_cell(estimate: MapEstimate, name: str, label: str) -> str:
    value = estimate.params.get(label, np.nan)
    if "nu" in estimate.at_bound and name in ("decay", "beta", "gamma"):
        return "not estimated"
    if label in estimate.at_bound:
        return "on a bound" if name in _UNBOUNDED else f"{number(round(value, 4))} (bound)"
    return _value_cell(name, value)


def _value_cell(name: str, value: float) -> str:
    if name == "past" and value < _NO_PAST:
        return "about 0"
    limit = _UNMEASURABLE.get(name, np.inf)
    return f"over {limit}" if value > limit else number(value)


# The sampling.


def sampling_finding(analysis: Analysis) -> Finding:
    """Say whether the draws can be trusted, from the worst figures over all the fits."""
    doubtful = [name for name, fit in analysis.fits.items() if fit.diagnostics.problems]
    if doubtful:
        sentences = []
        for name in doubtful:
            sentences += [f"{quoted(name)}:", *analysis.fits[name].diagnostics.problems]
        headline = f"The sampling of {listing(map(quoted, doubtful))} is doubtful."
        return Finding(headline, paragraph(sentences), caution=True)
    each = [fit.diagnostics for fit in analysis.fits.values()]
    r_hat = np.max([diagnostics.r_hat for diagnostics in each])
    ess = min(min(diagnostics.ess_bulk, diagnostics.ess_tail) for diagnostics in each)
    diverged = sum(diagnostics.divergences for diagnostics in each)
    detail = (
        f"Every estimate rests on at least {ess:,.0f} effective draws, and "
        f"{plural(diverged, 'draw') if diverged else 'none'} diverged."
    )
    if np.isnan(r_hat):
        headline = "A single chain cannot show that the sampler converged."
        return Finding(headline, detail, caution=True)
    return Finding(
        "The sampling can be trusted.", f"The chains agree (R-hat at most {r_hat:.3f}). {detail}"
    )


def sampling_section(analysis: Analysis) -> Parts:
    """Give each fit's worst convergence figures."""
    rows = []
    for name, fit in analysis.fits.items():
        worst = fit.diagnostics
        agreement = "one chain" if np.isnan(worst.r_hat) else f"{worst.r_hat:.3f}"
        counts = (worst.ess_bulk, worst.ess_tail, worst.divergences, worst.draws)
        rows.append([str(name), agreement, *(number(count, ",.0f") for count in counts)])
    note = (
        "The worst figure over each model's parameters. R-hat should be at most 1.01, and the "
        "effective sample size (ESS) at least 400."
    )
    table = Table(["Model", "R-hat", "Bulk ESS", "Tail ESS", "Divergent", "Draws"], rows)
    yield Group([Text("Sampling", "heading"), Text(note, "note"), table], "whole")


def repeating_section(analysis: Analysis) -> Parts:
    """Give each model with its sampler's settings, and then the seed and the versions."""
    yield Text("To repeat this analysis", "heading")
    for name, fit in analysis.fits.items():
        yield Text(str(name), "subheading")
        yield Text(f"{fit.model}\n{_sampler_settings(fit)}", "code")
    versions = [f"senbd_bayes {__version__}"]
    versions += [f"{library} {metadata.version(library)}" for library in _LIBRARIES]
    yield Text(
        f"The checks, bands and forecast used random_seed={analysis.seed}. Written with "
        f"{', '.join(versions)}.",
        "small",
    )


def _sampler_settings(fit: Fit) -> str:
    attrs = fit.idata["posterior"].attrs
    chains, draws = fit.draws.shape
    settings = {"draws": draws, "chains": chains} | attrs
    listed = ", ".join(f"{key}={settings[key]}" for key in _SETTINGS if key in settings)
    version = attrs.get("senbd_bayes_version")
    heading = f"Sampled by senbd_bayes {version}" if version else "Sampled"
    return f"{heading}\n    {listed}"


# What the data leaves open.


def limits_finding(analysis: Analysis) -> Finding:
    """List what leans on a prior, lies on a bound or rests on missing counts."""
    name = analysis.featured
    fit, estimate = analysis.fits[name], analysis.estimates[name]
    sentences = list(_leaning_on_priors(analysis))
    if estimate:
        sentences += _on_bounds(fit, estimate)
    spec = fit.spec
    missing = int(spec.data.missing.sum()) if isinstance(spec, CountSpec) else 0
    if missing:
        sentences.append(
            f"{plural(missing, 'count')} {'is' if missing == 1 else 'are'} missing. Expected "
            "values stand in, which understates the spread of the periods that follow."
        )
    if not sentences:
        return Finding(
            f"The data determines every parameter of {quoted(name)}.",
            "None lies on a bound or leans on its prior.",
        )
    return Finding(f"Some things remain open in {quoted(name)}.", paragraph(sentences))


def _leaning_on_priors(analysis: Analysis) -> Iterator[str]:
    fit, sensitivity = analysis.fits[analysis.featured], analysis.sensitivity
    if box := boxed(fit):
        yield (
            f"The priors are uniform on {listing(box)}. The likelihood can stay flat out to their "
            "limits, so the posterior depends on the box they were given."
        )
    same = analysis.like_prior
    if same:
        yield f"It says little about {_listed(fit, same)}: the posterior is much like the prior."
    if not has_log_prior(fit):
        yield "The fit has no log_prior group, so its sensitivity to the priors was not measured."
    elif sensitivity is None:
        yield "Power-scaling a flat prior changes nothing, so it cannot test these priors."
    else:
        sensitive = sensitivity.index[sensitivity["prior"] >= SENSITIVE]
        if leaning := [label for label in sensitive if label not in same]:
            yield f"Stronger or weaker priors would shift {_listed(fit, leaning)}."


def _on_bounds(fit: Fit, estimate: MapEstimate) -> Iterator[str]:
    many = len(estimate.at_bound) > _MOST_BOUNDS
    if many:
        yield f"The most probable value (MAP) is on a bound for {_listed(fit, estimate.at_bound)}."
    for note in estimate.notes:
        if not (isinstance(note, Message) and note.code == "on_bound"):
            yield note
        elif not many:
            yield phrase(
                "The most probable values (MAP) lie on a bound ({shown}): {meaning}", **note.facts
            )


def _listed(fit: Fit, labels: Iterable[str]) -> str:
    """List estimates, counting the entries of a parameter that has several among them."""
    arrays = array_entries(fit)
    by_parameter: dict[str, list[str]] = {}
    for label in labels:
        by_parameter.setdefault(arrays.get(label, label), []).append(label)
    words = [
        found[0] if len(found) == 1 else f"{len(found)} entries of {name}"
        for name, found in by_parameter.items()
    ]
    return listing(words, most=8)


def priors_section(analysis: Analysis) -> Parts:
    """Give the featured fit's results of power-scaling, or say why there are none."""
    name = quoted(analysis.featured)
    parts: list[Part] = [Text("Sensitivity to the priors", "heading")]
    if not has_log_prior(analysis.fits[analysis.featured]):
        why = (
            f"This was not measured, as {name} has no log_prior group. For a model of your own, "
            "add one with pm.stats.compute_log_prior before making the fit."
        )
        parts.append(Text(why))
    elif analysis.sensitivity is None:
        why = (
            f"The priors of {name} are flat, and power-scaling a flat prior shows nothing. The "
            "posterior can still depend on their limits: fit again with other limits to see how "
            "much."
        )
        parts.append(Text(why))
    else:
        note = (
            f"How far the estimates of {name} move when the prior or the likelihood is given "
            "slightly more or less weight (power-scaling), the most sensitive first. From "
            f"{SENSITIVE} up, it matters."
        )
        parts += [Text(note, "note"), _sensitivity_table(analysis.sensitivity)]
    yield Group(parts, "whole")


def _sensitivity_table(sensitivity: pd.DataFrame) -> Table:
    """List the estimates that are most sensitive to the priors, and always nu."""
    ranked = sensitivity.sort_values("prior", ascending=False)
    shown = (np.arange(len(ranked)) < _MOST_SENSITIVITIES) | (ranked.index == "nu")
    rows = []
    for row in ranked[shown].itertuples():
        if row.prior < SENSITIVE:
            reading = "insensitive"
        elif row.likelihood >= SENSITIVE:
            reading = "prior and data both pull"
        else:
            reading = "set by the prior"
        rows.append([row.Index, number(row.prior, ".3f"), number(row.likelihood, ".3f"), reading])
    return Table(["Parameter", "Prior", "Likelihood", "Reading"], rows, ends_in_words=True)
