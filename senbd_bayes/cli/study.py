"""The models or saved fits that a command works on, with every refusal ahead of the sampling."""

import inspect
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from senbd_bayes.cli.building import build
from senbd_bayes.cli.files import locate
from senbd_bayes.cli.future import read_future
from senbd_bayes.cli.options import Fitting, Outlook
from senbd_bayes.cli.terminal import note, shows_bars
from senbd_bayes.core.arguments import integer_seed
from senbd_bayes.core.simulation import check_size
from senbd_bayes.data.storage import is_netcdf
from senbd_bayes.errors import DataError
from senbd_bayes.evaluation.comparison import why_unranked
from senbd_bayes.fits.fit import Fit
from senbd_bayes.models.counts import BuiltInCountSpec
from senbd_bayes.models.loading import load
from senbd_bayes.models.model import Model
from senbd_bayes.models.urn import UrnSpec


@dataclass(frozen=True)
class Study:
    """Models by name, which are either saved fits' or still to be sampled."""

    models: dict[str, Model]
    saved: dict[str, Fit]
    fitting: Fitting
    inputs: list[Path | None]
    pool: pd.Series | None

    def seed(self, given: int | None) -> int:
        """Return the seed of the run: the one given, or else the first fit's, or a new one."""
        if given is None and self.saved:
            return next(iter(self.saved.values())).draws.seed
        return integer_seed(given)

    def label(self, name: str) -> str:
        """Return what readers call a fit: a saved one's file, or else the model's title."""
        return name if self.saved else self.models[name].title

    def future(self, outlook: Outlook, required: bool) -> dict[str, Any]:
        """Return the arguments of a forecast."""
        fitting = self.fitting
        if not self.saved:  # The sheet is that of the counts' workbook.
            fitting = replace(fitting, format=replace(fitting.format, sheet=None))
        # The inputs of someone's own PyMC model are not columns of a file.
        recipes = [m.spec for m in self.models.values() if isinstance(m.spec, BuiltInCountSpec)]
        if outlook.horizon and recipes:
            check_size(self._paths(), outlook.horizon * len(recipes[0].data.series))
        return read_future(outlook, fitting, recipes, self.pool, required)

    def _paths(self) -> int:
        """Return the number of paths in the largest model's forecast."""
        if self.saved:
            return max(math.prod(fit.draws.shape) for fit in self.saved.values())
        usual, sampler = inspect.signature(Model.sample).parameters, self.fitting.sampler
        chains = sampler.chains or usual["chains"].default
        return chains * (sampler.draws or usual["draws"].default)

    def fits(self, seed: int) -> dict[str, Fit]:
        """Return the saved fits, or sample the models."""
        fits = dict(self.saved)
        for name, model in self.models.items():
            if name not in fits:
                note(f"Sampling {model.title}")
                settings = self.fitting.sampler.given()
                fits[name] = model.sample(random_seed=seed, progressbar=shows_bars(), **settings)
        return fits


def is_fit(path: Path) -> bool:
    """Return whether a path is a saved fit, without using up the start of a pipe."""
    return path.is_file() and is_netcdf(path)


def prepare(sources: list[str], fitting: Fitting, future: Path | None, every: bool) -> Study:
    """Load saved fits, or build models of one data file: by default SE-NBD, or `every` one."""
    paths = [locate(source) for source in sources]
    inputs = [*paths, future, fitting.network.edges, fitting.network.neighbours]
    inputs += [Path(name) for name in fitting.modelling.exposure or []]
    if all(map(is_fit, paths)):
        saved = _load(sources, paths, fitting, future)
        models = {name: fit.model for name, fit in saved.items()}
        urns = [m.spec for m in models.values() if isinstance(m.spec, UrnSpec)]
        pool = pd.Series(urns[0].exposure[0]) if urns else None
        return Study(models, saved, fitting, inputs, pool)
    if len(paths) > 1:
        other = next(s for s, path in zip(sources, paths, strict=True) if not is_fit(path))
        raise DataError(f"{other} is not a saved fit. Give one data file, or only saved fits.")
    models, pool = build(sources[0], fitting, every)
    return Study(models, {}, fitting, inputs, pool)


def _load(
    sources: list[str], paths: list[Path], fitting: Fitting, future: Path | None
) -> dict[str, Fit]:
    reason = "on a saved fit, which holds its own data, model and draws"
    fitting.selection.refuse(reason, keep=["series", "where"] if future else [])
    for group in (fitting.events, fitting.network, fitting.sampler):
        group.refuse(reason)
    fitting.modelling.refuse(reason, keep=["exposure", "at_risk"] if future else [])
    if not future:
        fitting.format.refuse(reason)
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("A saved fit is named twice. Give each once.")
    stems = [path.stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else sources
    fits = {name: load(path) for name, path in zip(names, paths, strict=True)}
    why_unranked(fits)  # Refuses fits of different data.
    return fits
