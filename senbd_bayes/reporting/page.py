"""The report: one HTML page that needs no network."""

import os
import warnings
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2

from senbd_bayes import __version__
from senbd_bayes.data.writing import replace_file
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.evaluation.forecasts import Forecast, forecast
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.fit import Fit
from senbd_bayes.inference.seeds import Seed
from senbd_bayes.process.arguments import check_count
from senbd_bayes.reporting import tables, wording
from senbd_bayes.reporting.analysis import Analysis, analyse
from senbd_bayes.reporting.findings import findings
from senbd_bayes.reporting.pictures import pictures

_LIBRARIES = ("nutpie", "numba", "numpy", "scipy", "arviz-stats", "pymc", "matplotlib")


def report(
    fits: Fit | Mapping[str, Fit],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    horizon: int = 5,
    exposure: Any = None,
    covariates: Any = None,
    lfo: bool = False,
    random_seed: Seed = None,
) -> Path:
    """Write a self-contained HTML page for a reader who did not run the analysis.

    It opens with the findings in plain sentences. The plots, parameters, comparison, checks,
    sensitivity to the priors and forecast follow, and then what is needed to repeat it.

    Parameters
    ----------
    fits : Fit or dict of Fit
        One fit, or fits of the same counts by name.
    path : str or path
        The file. One that exists is replaced only once the new one is whole.
    title : str, optional
        The page's heading; by default it names the counts.
    horizon : int, default 5
        The periods that the best model forecasts.
    exposure, covariates : optional
        Their future values, as for `forecast`. If the best model needs them and they are not
        given, the page says so in place of the forecast.
    lfo : bool, default False
        Rank the models by leave-future-out in place of PSIS-LOO.
    random_seed : int or numpy.random.Generator, optional
        By default the first fit's own, so the same fits always give the same page.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """
    check_count("horizon", horizon)

    # The work is done in here so that a wrong path is refused before it, not after.
    def write(file: Path) -> None:
        analysis = analyse(fits, lfo=lfo, random_seed=random_seed)
        file.write_bytes(_render(analysis, title, horizon, exposure, covariates))

    replace_file(path, write)
    return Path(path).expanduser()


def write_report(
    analysis: Analysis,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    horizon: int = 5,
    exposure: Any = None,
    covariates: Any = None,
) -> Path:
    """Do as `report` does, from an analysis that is already made."""
    page = _render(analysis, title, check_count("horizon", horizon), exposure, covariates)
    replace_file(path, lambda file: file.write_bytes(page))
    return Path(path).expanduser()


def _inputs(fit: Fit) -> set[str]:
    return set(fit.draws.process.future_needs)


def _forecast(
    analysis: Analysis, horizon: int, future: dict[str, Any]
) -> tuple[Forecast | None, list[str]]:
    """Return the best model's forecast, or else the future values that it lacks."""
    best = analysis.fits[analysis.best]
    needed = _inputs(best)
    if lacking := [name for name in best.draws.process.future_needs if future.get(name) is None]:
        return None, lacking
    # The user cannot know which model will win, so values meant for another are passed over.
    for_others = set().union(*map(_inputs, analysis.fits.values())) - needed
    given = {name: values for name, values in future.items() if name not in for_others}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The page prints the same notes.
        return forecast(best, horizon, **given, random_seed=analysis.seed), []


def _render(
    analysis: Analysis, title: str | None, horizon: int, exposure: Any, covariates: Any
) -> bytes:
    spec = analysis.fits[analysis.best].draws.process
    ahead, lacking = _forecast(analysis, horizon, {"exposure": exposure, "covariates": covariates})
    subject = spec.record.subject
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("senbd_bayes.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html.jinja").render(
        title=f"Bayesian analysis of {subject}" if title is None else title,
        data=spec.data_line,
        several=spec.record.series_dims,
        analysis=analysis,
        findings=findings(analysis).values(),
        pictures=pictures(analysis, ahead),
        forecast=ahead,
        total=ahead and median_and_interval(ahead.total().to_numpy().ravel(), 0.9),
        lacking=lacking,
        horizon=horizon,
        versions={"senbd_bayes": __version__} | {n: metadata.version(n) for n in _LIBRARIES},
        tables=tables,
        wording=wording,
    )
    return page.encode(errors="replace")
