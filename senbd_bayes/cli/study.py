"""From flags to models and fits, with every refusal ahead of the sampling."""

import inspect
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from senbd_bayes.cli.files import locate
from senbd_bayes.cli.inputs import read_data, read_edges, read_future
from senbd_bayes.cli.options import Fitting, Modelling, Outlook
from senbd_bayes.cli.terminal import note, shows_bars
from senbd_bayes.data.netcdf import is_netcdf
from senbd_bayes.errors import DataError, DataWarning
from senbd_bayes.evaluation.comparison import check_same_data
from senbd_bayes.fits.fit import Fit
from senbd_bayes.inference.seeds import integer_seed
from senbd_bayes.models.base import Model
from senbd_bayes.models.catalogue import MODELS
from senbd_bayes.models.count_recipe import CountRecipe
from senbd_bayes.models.multi import NetworkModel
from senbd_bayes.models.single import NBD, SeriesModel
from senbd_bayes.storage.loading import load

_NETWORK_OF = {"senbd": "multisenbd", "hawkes": "multihawkes"}


@dataclass(frozen=True)
class Study:
    """Models by name, which are either saved fits' or still to be sampled."""

    models: dict[str, Model]
    saved: dict[str, Fit]
    fitting: Fitting
    inputs: list[Path | None]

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
        recipes = [
            m.definition for m in self.models.values() if isinstance(m.definition, CountRecipe)
        ]
        return read_future(outlook, fitting, recipes, required)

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
    inputs = [*paths, future, fitting.network.edges]
    if all(map(is_fit, paths)):
        saved = _load(sources, paths, fitting, future)
        return Study({name: fit.model for name, fit in saved.items()}, saved, fitting, inputs)
    if len(paths) > 1:
        other = next(s for s, path in zip(sources, paths, strict=True) if not is_fit(path))
        raise DataError(f"{other} is not a saved fit. Give one data file, or only saved fits.")
    counts, options = read_data(sources[0], fitting)
    names = model_names(fitting.modelling, counts.shape[1] > 1, every)
    if fitting.network.edges:
        if not all(issubclass(MODELS[name], NetworkModel) for name in names):
            raise ValueError("--edges is for a network. Give several --count columns.")
        options["edges"] = read_edges(fitting.network.edges, counts.columns)
    return Study(_build(names, counts, options, fitting.modelling), {}, fitting, inputs)


def _load(
    sources: list[str], paths: list[Path], fitting: Fitting, future: Path | None
) -> dict[str, Fit]:
    reason = "on a saved fit, which holds its own data, model and draws"
    for group in (fitting.selection, fitting.events, fitting.network, fitting.sampler):
        group.refuse(reason)
    fitting.modelling.refuse(reason, keep=["exposure"] if future else [])
    if not future:
        fitting.format.refuse(reason)
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("A saved fit is named twice. Give each once.")
    stems = [path.stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else sources
    fits = {name: load(path) for name, path in zip(names, paths, strict=True)}
    check_same_data(fits)
    return fits


def model_names(modelling: Modelling, several: bool, every: bool) -> list[str]:
    """Return the chosen keys of `MODELS`; only with `every` may there be several."""
    typed = [name for text in modelling.model or [] for name in text.split(",")]
    names = [name.strip().lower().replace("-", "") for name in typed]
    if not names:
        usual = NetworkModel if several else SeriesModel
        names = [name for name, kind in MODELS.items() if issubclass(kind, usual)]
        if _fixed(modelling).get("M0") == 0:  # NBD would have nothing left.
            names = [name for name in names if MODELS[name] is not NBD]
        names = names if every else names[:1]
    names = list(dict.fromkeys(_NETWORK_OF.get(n, n) if several else n for n in names))
    for name in names:
        if name not in MODELS:
            raise ValueError(f"There is no model {name!r}. Choose from {', '.join(MODELS)}.")
        if several and not issubclass(MODELS[name], NetworkModel):
            raise ValueError(
                f"{name} is a model of one series. For several --count columns choose senbd or "
                "hawkes, or fit each on its own with senbd batch."
            )
    if len(names) > 1 and not every:
        raise ValueError("This command takes one --model. To rank several, use senbd compare.")
    return names


def model_options(modelling: Modelling) -> dict[str, Any]:
    """Return the models' arguments that need no data."""
    options = modelling.given("kernel", "presample", "harmonics", "drift", "nu_drift")
    for name, lengths in modelling.given("season", "nu_season").items():
        options[name] = lengths if lengths[1:] else lengths[0]
    if modelling.kernel is not None and not modelling.kernel.isalpha():
        options["kernel"] = _weights(modelling.kernel)
    if modelling.priors not in (None, "default", "uniform"):
        raise ValueError(f"--priors must be default or uniform, not {modelling.priors!r}.")
    fixed = _fixed(modelling)
    if modelling.priors == "uniform":
        if fixed:
            raise ValueError("--fix cannot be combined with --priors uniform. Leave one out.")
        return options | {"priors": "uniform"}
    return options | ({"priors": fixed} if fixed else {})


def _weights(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            "--kernel takes exponential, power, or the weights of lags 1, 2, ... such as "
            f"0.2,0.5,0.3, not {text!r}."
        ) from None


def _fixed(modelling: Modelling) -> dict[str, float]:
    fixed: dict[str, float] = {}
    for text in modelling.fix or []:
        name, _, value = (part.strip() for part in text.partition("="))
        if name in fixed:
            raise ValueError(f"--fix gives {name} twice. Keep one.")
        try:
            fixed[name] = float(value)
        except ValueError:
            raise ValueError(f"--fix takes NAME=VALUE, such as decay=0, not {text!r}.") from None
    return fixed


def _model(name: str, counts: pd.DataFrame, options: dict[str, Any], alone: bool) -> Model:
    """Build a model. Beside others NBD is the one without nu, so what moves nu passes it by."""
    kind = MODELS[name]
    if kind is NBD and not alone:
        options = {key: value for key, value in options.items() if not key.startswith("nu_")}
    for key in sorted(options.keys() - inspect.signature(kind).parameters.keys()):
        flag = key.replace("_", "-").replace("covariates", "covariate")
        raise ValueError(f"{kind.title} does not take --{flag}. Leave it out.")
    return kind(counts, **options)


def _build(
    names: Collection[str], counts: pd.DataFrame, options: dict[str, Any], modelling: Modelling
) -> dict[str, Model]:
    options, alone = options | model_options(modelling), len(names) == 1
    if not modelling.fix or alone:
        return {name: _model(name, counts, options, alone) for name in names}
    # Each model takes the fixed parameters that it has: NBD has no decay, and Hawkes no omega.
    fixed = options.pop("priors")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        known = {n: _model(n, counts, options, alone).definition.known_names for n in names}
    every = list(dict.fromkeys(key for keys in known.values() for key in keys))
    if unknown := [key for key in fixed if key not in every]:
        raise ValueError(f"No model has a parameter {unknown[0]!r}; they have {', '.join(every)}.")
    own = {name: {k: v for k, v in fixed.items() if k in keys} for name, keys in known.items()}
    return {name: _model(name, counts, options | {"priors": own[name]}, alone) for name in names}
