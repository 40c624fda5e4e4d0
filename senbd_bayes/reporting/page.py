"""The report: one HTML page that needs no network."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2

from senbd_bayes.aliases import Seed
from senbd_bayes.data.storage import replace_file
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.spec import ModelSpec
from senbd_bayes.models.events import EventDefinition
from senbd_bayes.reporting.analysis import Analysis, analyse
from senbd_bayes.reporting.sections import (
    branching,
    checks,
    comparison,
    events,
    excitation,
    fitted,
    outlook,
    parameters,
    pooled,
    priors,
    repeating,
    sampling,
    summary,
    verdict,
)
from senbd_bayes.reporting.sections.parts import Parts


def _sections(spec: ModelSpec) -> list[Callable[[Analysis], Parts]]:
    """Return the sections in the order of reading."""
    timed = isinstance(spec, EventDefinition)
    return [
        summary.section,
        pooled.section,
        events.fitted if timed else fitted.section,
        excitation.section,
        verdict.section,
        branching.section,
        parameters.section,
        comparison.section,
        events.checks if timed else checks.section,
        sampling.section,
        priors.section,
        outlook.section,
        repeating.section,
    ]


def report(
    fits: Fit | Mapping[str, Fit],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    horizon: Any = 5,
    exposure: Any = None,
    covariates: Any = None,
    nu_covariates: Any = None,
    future: Mapping[str, Any] | None = None,
    at_risk: Any = None,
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
    given = {"exposure": exposure, "covariates": covariates, "nu_covariates": nu_covariates}
    given |= {"future": future, "at_risk": at_risk, "horizon": horizon}

    # The work is done in here so that a wrong path is refused before it, not after.
    def write(file: Path) -> None:
        file.write_bytes(_render(analyse(fits, lfo=lfo, random_seed=random_seed, **given), title))

    replace_file(path, write)
    return Path(path).expanduser()


def write_report(
    analysis: Analysis, path: str | os.PathLike[str], *, title: str | None = None
) -> Path:
    """Do as `report` does, from an analysis that is already made."""
    page = _render(analysis, title)
    replace_file(path, lambda file: file.write_bytes(page))
    return Path(path).expanduser()


def _render(analysis: Analysis, title: str | None) -> bytes:
    spec = analysis.fits[analysis.best].draws.spec
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("senbd_bayes.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html.jinja").render(
        title=f"Bayesian analysis of {spec.subject}" if title is None else title,
        data=spec.data_line,
        parts=[part for section in _sections(spec) for part in section(analysis)],
        kind=lambda part: type(part).__name__,
    )
    return page.encode(errors="replace")
