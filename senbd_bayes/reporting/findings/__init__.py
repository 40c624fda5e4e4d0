"""What an analysis shows, in plain sentences derived from its numbers.

Each topic is a file whose `find` returns a `Finding`, or None if the fits lack its subject.
"""

from collections.abc import Callable

from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.findings import (
    checks,
    drivers,
    excitation,
    limits,
    meaning,
    ranking,
    risk,
    sampling,
    stability,
)
from senbd_bayes.reporting.findings.finding import Finding

TOPICS: dict[str, Callable[[Analysis], Finding | None]] = {
    "excitation": excitation.find,
    "ranking": ranking.find,
    "risk": risk.find,
    "stability": stability.find,
    "meaning": meaning.find,
    "drivers": drivers.find,
    "sampling": sampling.find,
    "checks": checks.find,
    "limits": limits.find,
}


def findings(analysis: Analysis) -> dict[str, Finding]:
    """Return the findings that apply, by topic, in the order of reading."""
    return {topic: found for topic, find in TOPICS.items() if (found := find(analysis))}
