"""What a model's estimates mean, in the words of its own field."""

from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.findings.finding import Finding
from senbd_bayes.reporting.wording import in_greek, quoted


def find(analysis: Analysis) -> Finding | None:
    """Quote the best model that has such words."""
    for name, fit in analysis.fits.items():
        spec = fit.draws.spec
        if sentences := spec.interpret(fit.draws.named):
            under = f", under {quoted(name)}" * (len(analysis.fits) > 1)
            return Finding(f"{spec.interpreted}{under}.", in_greek(" ".join(sentences)))
    return None
