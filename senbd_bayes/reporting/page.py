"""The report: one HTML page that needs no network, and the order of what it says."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

import jinja2

from senbd_bayes.aliases import Seed, TableLike
from senbd_bayes.data.storage import replace_file
from senbd_bayes.fits.fit import Fit
from senbd_bayes.reporting import estimates, excitation, judging, outlook
from senbd_bayes.reporting.analysis import Analysis, Horizon, analyse
from senbd_bayes.reporting.parts import Finding, Group, Part, Parts, Text

# The page opens with the findings, and the sections follow, each in the order given here. One
# whose subject the fits lack gives nothing. The keys are those of the command's JSON.
FINDINGS: dict[str, Callable[[Analysis], Finding | None]] = {
    "excitation": excitation.verdict_finding,
    "ranking": judging.ranking_finding,
    "risk": outlook.risk_finding,
    "stability": excitation.stability_finding,
    "meaning": estimates.meaning_finding,
    "drivers": excitation.branching_finding,
    "sampling": estimates.sampling_finding,
    "checks": judging.checks_finding,
    "limits": estimates.limits_finding,
}
SECTIONS: list[Callable[[Analysis], Parts]] = [
    excitation.nu_by_series_section,
    estimates.fit_section,
    excitation.nu_section,
    excitation.verdict_section,
    excitation.branching_section,
    estimates.parameters_section,
    judging.ranking_section,
    judging.checks_section,
    estimates.sampling_section,
    estimates.priors_section,
    outlook.forecast_section,
    estimates.repeating_section,
]


def report(
    fits: Fit | Mapping[str, Fit],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    horizon: Horizon = 5,
    exposure: TableLike | None = None,
    covariates: TableLike | Mapping[str, TableLike] | None = None,
    nu_covariates: TableLike | Mapping[str, TableLike] | None = None,
    future: Mapping[str, TableLike] | None = None,
    at_risk: TableLike | None = None,
    lfo: bool = False,
    random_seed: Seed = None,
) -> Path:
    """Write a self-contained HTML page for a reader who did not run the analysis.

    It opens with the findings in plain sentences. The plots, parameters, comparison, checks,
    sensitivity to the priors and forecast follow, and then what is needed to repeat it.

    Parameters
    ----------
    fits : Fit or dict of Fit
        One fit, or fits of the same data by name.
    path : str or path
        The file. One that exists is replaced only once the new one is whole.
    title : str, optional
        The page's heading; by default it names the counts.
    horizon : int, default 5
        The periods to forecast, from the mixture of the models; for event times, a window.
    exposure, covariates, nu_covariates, future, at_risk : optional
        Future values, as for `forecast`. A model that lacks one that it needs is left out of the
        forecast, and the page says so.
    lfo : bool, default False
        Rank the models by leave-future-out in place of PSIS-LOO.
    random_seed : int or numpy.random.Generator, optional
        By default the first fit's own, so the same fits always give the same page.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """

    # The work is done in here so that a wrong path is refused before it, not after.
    def write(file: Path) -> None:
        analysis = analyse(
            fits,
            lfo=lfo,
            random_seed=random_seed,
            horizon=horizon,
            exposure=exposure,
            covariates=covariates,
            nu_covariates=nu_covariates,
            future=future,
            at_risk=at_risk,
        )
        file.write_bytes(_render(analysis, title))

    replace_file(path, write)
    return Path(path).expanduser()


def write_report(
    analysis: Analysis, path: str | os.PathLike[str], *, title: str | None = None
) -> Path:
    """Write the HTML page of an analysis that is already made, and return its path."""
    page = _render(analysis, title)
    replace_file(path, lambda file: file.write_bytes(page))
    return Path(path).expanduser()


def findings(analysis: Analysis) -> dict[str, Finding]:
    """Return the findings that apply, by topic, in the order of reading."""
    found = {topic: find(analysis) for topic, find in FINDINGS.items()}
    return {topic: finding for topic, finding in found.items() if finding is not None}


def _render(analysis: Analysis, title: str | None) -> bytes:
    parts: list[Part] = [
        Text("Findings", "heading"),
        Group(list(findings(analysis).values()), "findings"),
    ]
    for section in SECTIONS:
        parts += section(analysis)
    spec = analysis.fits[analysis.best].spec
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("senbd_bayes.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html.jinja").render(
        title=f"Bayesian analysis of {spec.data.subject}" if title is None else title,
        data=str(spec.data),
        parts=parts,
        kind=lambda part: type(part).__name__,
    )
    return page.encode(errors="replace")
