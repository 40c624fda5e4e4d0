"""The findings, which open the page."""

from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.findings import findings
from senbd_bayes.reporting.sections.parts import Group, Parts, Text


def section(analysis: Analysis) -> Parts:
    """List the findings."""
    yield Text("Findings", "heading")
    yield Group(list(findings(analysis).values()), "findings")
