"""Which series drives the others, where there is a branching matrix."""

import numpy as np

from senbd_bayes.reporting.analysis import Analysis, has_branching
from senbd_bayes.reporting.findings.finding import Finding
from senbd_bayes.reporting.wording import chance, number, quoted

# No entry is ever zero, so a source must account for this share of the others' events.
_LEAST_SHARE = 0.02


def find(analysis: Analysis) -> Finding | None:
    """Name the strongest source, unless it has no links."""
    fit = analysis.fits[analysis.featured]
    if not has_branching(fit) or not (top := fit.drivers().iloc[0])["direct_upper"]:
        return None
    detail = (
        "One of its events is directly followed by {} in the other series (90% interval {} to {})"
    )
    detail = detail.format(*map(number, top[["direct", "direct_lower", "direct_upper"]]))
    if np.isfinite(top["impact"]):
        total = ", and by {} over all generations ({} to {})"
        detail += total.format(*map(number, top[["impact", "lower", "upper"]]))
    branching, data = fit.draws.named["branching"], fit.draws.count_spec.data
    source = data.series.get_loc(top.name)
    others = np.delete(data.means, source).sum()
    if top["direct_lower"] * data.means[source] < _LEAST_SHARE * others:
        return Finding(
            "No series clearly drives the others.", f"{quoted(top.name)} ranks first. {detail}."
        )
    direct = branching.sum(axis=1) - branching.diagonal(axis1=1, axis2=2)
    leads = np.mean(direct.argmax(axis=1) == source)
    headline = "drives the others most." if leads >= 0.9 else "may drive the others most."
    return Finding(
        f"{quoted(top.name)} {headline}",
        f"{detail}. P(it has the most direct followers) {chance(leads)}. A trend or shock that the "
        "series share can pass for a link.",
    )
