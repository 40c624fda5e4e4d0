"""What is needed to repeat the analysis."""

from importlib import metadata

from senbd_bayes import __version__
from senbd_bayes.fits.fit import Fit
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.sections.parts import Parts, Text

_LIBRARIES = ("nutpie", "numba", "numpy", "scipy", "arviz-stats", "pymc", "matplotlib")
_SETTINGS = ("draws", "tune", "chains", "target_accept", "random_seed")


def section(analysis: Analysis) -> Parts:
    """Give each model with its sampler's settings, and then the seed and the versions."""
    yield Text("To repeat this analysis", "heading")
    for name, fit in analysis.fits.items():
        yield Text(str(name), "subheading")
        yield Text(f"{fit.model}\n{_sampler(fit)}", "code")
    versions = {"senbd_bayes": __version__} | {name: metadata.version(name) for name in _LIBRARIES}
    yield Text(
        f"The checks, bands and forecast used random_seed={analysis.seed}. Written with "
        f"{', '.join(map(' '.join, versions.items()))}.",
        "small",
    )


def _sampler(fit: Fit) -> str:
    attrs, (chains, draws) = fit.idata["posterior"].attrs, fit.draws.shape
    settings = {"draws": draws, "chains": chains} | attrs
    listed = ", ".join(f"{key}={settings[key]}" for key in _SETTINGS if key in settings)
    version = attrs.get("senbd_bayes_version")
    return f"Sampled{f' by senbd_bayes {version}' if version else ''}\n    {listed}"
