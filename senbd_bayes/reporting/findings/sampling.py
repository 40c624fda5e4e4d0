"""Whether the draws can be trusted."""

import numpy as np

from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.findings.finding import Finding
from senbd_bayes.reporting.wording import listing, plural, quoted


def find(analysis: Analysis) -> Finding:
    """Give the worst figures over all the fits."""
    each = {name: fit.diagnostics for name, fit in analysis.fits.items()}
    if bad := {name: found.problems for name, found in each.items() if found.problems}:
        detail = " ".join(f"{quoted(name)}: {' '.join(found)}" for name, found in bad.items())
        headline = f"The sampling of {listing(map(quoted, bad))} is doubtful."
        return Finding(headline, detail, True)
    r_hat = np.max([found.r_hat for found in each.values()])
    ess = min(min(found.ess_bulk, found.ess_tail) for found in each.values())
    diverged = sum(found.divergences for found in each.values())
    detail = (
        f"Every estimate rests on at least {ess:,.0f} effective draws, and "
        f"{plural(diverged, 'draw') if diverged else 'none'} diverged."
    )
    if np.isnan(r_hat):
        return Finding("A single chain cannot show that the sampler converged.", detail, True)
    return Finding(
        "The sampling can be trusted.", f"The chains agree (R-hat at most {r_hat:.3f}). {detail}"
    )
