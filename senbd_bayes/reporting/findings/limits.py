"""What the data leaves open."""

from collections.abc import Iterator

from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.spec import CountSpec, MapEstimate
from senbd_bayes.reporting.analysis import Analysis, prior_draws
from senbd_bayes.reporting.findings.finding import Finding
from senbd_bayes.reporting.sensitivity import SENSITIVE, boxed, has_log_prior, unmoved
from senbd_bayes.reporting.wording import listing, parameters, plural, quoted

# More estimates on a bound than this are listed, and not explained one by one.
_MOST_BOUNDS = 6


def find(analysis: Analysis) -> Finding:
    """List what leans on a prior or lies on a bound."""
    name = analysis.featured
    sentences = list(_undetermined(analysis, analysis.fits[name]))
    if not sentences:
        return Finding(
            f"The data determines every parameter of {quoted(name)}.",
            "None lies on a bound or leans on its prior.",
        )
    return Finding(f"Some things remain open in {quoted(name)}.", " ".join(sentences))


def _undetermined(analysis: Analysis, fit: Fit) -> Iterator[str]:
    if box := boxed(fit):
        yield (
            f"The priors are uniform on {listing(box)}. The likelihood can stay flat out to their "
            "limits, so the posterior depends on the box they were given."
        )
    prior = prior_draws(fit)
    if same := [] if prior is None else unmoved(fit, prior):
        yield f"It says little about {parameters(same)}: the posterior is much like the prior."
    if not has_log_prior(fit):
        yield "The fit has no log_prior group, so its sensitivity to the priors was not measured."
    elif (table := analysis.sensitivity) is None:
        yield "Power-scaling a flat prior changes nothing, so it cannot test these priors."
    elif leaning := [name for name in table.index[table["prior"] >= SENSITIVE] if name not in same]:
        yield f"Stronger or weaker priors would shift {parameters(leaning)}."
    if estimate := analysis.estimates[analysis.featured]:
        yield from _bounds(estimate)
    spec = fit.draws.spec
    if isinstance(spec, CountSpec) and (missing := int(spec.data.missing.sum())):
        yield (
            f"{plural(missing, 'count')} {'is' if missing == 1 else 'are'} missing. Expected "
            "values stand in, which understates the spread of the periods that follow."
        )


def _bounds(estimate: MapEstimate) -> Iterator[str]:
    if len(estimate.at_bound) > _MOST_BOUNDS:
        yield f"The most probable value (MAP) is on a bound for {parameters(estimate.at_bound)}."
    for note in estimate.notes:
        if not note.startswith("On a bound"):
            yield note
        elif len(estimate.at_bound) <= _MOST_BOUNDS:
            yield f"The most probable values (MAP) lie o{note[1:]}"
