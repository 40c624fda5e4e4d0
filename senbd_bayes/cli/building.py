"""From flags to the models of one data set."""

import inspect
import warnings
from collections.abc import Collection
from typing import Any

import pandas as pd

from senbd_bayes.cli.inputs import read_data, read_times
from senbd_bayes.cli.options import Fitting, Modelling
from senbd_bayes.cli.series_tables import read_edges, read_neighbours
from senbd_bayes.errors import DataWarning
from senbd_bayes.models.events import EventModel
from senbd_bayes.models.loading import MODELS
from senbd_bayes.models.model import Model
from senbd_bayes.models.network import NetworkModel
from senbd_bayes.models.panel import Panel
from senbd_bayes.models.series import NBD, SeriesModel
from senbd_bayes.models.urn import Urn

ONE_MODEL = "This command takes one --model. To rank several, use senbd compare."
_NETWORK_OF = {"senbd": "multisenbd", "hawkes": "multihawkes"}
_POOLED = ("senbd", "hawkes", "nbingarch")
_GROUPS = {"continuous": ["continuoussenbd", "continuoushawkes"]}


def build(source: str, fitting: Fitting, every: bool) -> tuple[dict[str, Model], Any]:
    """Return the models by name, by default SE-NBD or `every` one, and any pool."""
    modelling, network = fitting.modelling, fitting.network
    names = typed_names(modelling)
    if timed := [name for name in names if issubclass(MODELS[name], EventModel)]:
        if timed != names:
            raise ValueError(
                "Models of event times and of counts cannot be compared. Choose one kind."
            )
        return _build(names, *read_times(source, fitting), modelling), None
    panel = "panel" in names or bool(network.given("pooling", "neighbours"))
    counts, options = read_data(source, fitting, panel)
    if panel:
        names = _pooled_names(names, every)
        options |= network.given("pooling")
        if network.neighbours:
            options["neighbours"] = read_neighbours(network.neighbours, counts.columns)
    else:
        names = model_names(modelling, counts.shape[1] > 1, every)
    if network.edges:
        if not all(issubclass(MODELS[name], NetworkModel) for name in names):
            remedy = "A panel takes --neighbours" if panel else "Give several --count columns"
            raise ValueError(f"--edges is for a network. {remedy}.")
        options["edges"] = read_edges(network.edges, counts.columns)
    if "at_risk" in options and counts.shape[1] > 1:
        raise ValueError("--at-risk is for one series. For several, use --exposure.")
    return _build(names, counts, options, modelling, panel), options.get("at_risk")


def typed_names(modelling: Modelling) -> list[str]:
    """Return the keys of `MODELS` that --model gives."""
    typed = [name for text in modelling.model or [] for name in text.split(",")]
    keys = [name.strip().lower().replace("-", "") for name in typed]
    names = list(dict.fromkeys(name for key in keys for name in _GROUPS.get(key, [key])))
    for name in names:
        if name not in MODELS:
            raise ValueError(f"There is no model {name!r}. Choose from {', '.join(MODELS)}.")
    return names


def model_names(modelling: Modelling, several: bool, every: bool) -> list[str]:
    """Return the chosen models of counts; by default the first that suits, or `every` one."""
    if not (names := typed_names(modelling)):
        usual = NetworkModel if several else SeriesModel
        names = [name for name, kind in MODELS.items() if issubclass(kind, usual)]
        if _fixed(modelling).get("M0") == 0:  # NBD would have nothing left.
            names = [name for name in names if MODELS[name] is not NBD]
        urn = ["urn"] if modelling.at_risk and not several else []
        names = names + urn if every else urn or names[:1]
    names = list(dict.fromkeys(_NETWORK_OF.get(n, n) if several else n for n in names))
    for name in names:
        if several and not issubclass(MODELS[name], NetworkModel):
            raise ValueError(
                f"{name} is a model of one series. For several --count columns choose senbd or "
                "hawkes, fit a panel with --pooling, or fit each on its own with senbd batch."
            )
    return names


def _pooled_names(names: list[str], every: bool) -> list[str]:
    chosen = [name for name in names if name != "panel"] or list(_POOLED[: 3 if every else 1])
    for name in chosen:
        if name not in _POOLED:
            raise ValueError(f"{name} has no panel. Choose from {', '.join(_POOLED)}.")
    return chosen


def model_options(modelling: Modelling) -> dict[str, Any]:
    """Return the models' arguments that need no data."""
    options = modelling.given("kernel", "history", "presample", "harmonics", "drift", "nu_drift")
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


def _model(
    name: str, data: pd.DataFrame, options: dict[str, Any], alone: bool, panel: bool
) -> Model:
    """Build a model. Beside others, it passes by what is meant for them."""
    kind, options = MODELS[name], dict(options)
    if kind is NBD and not alone:
        options = {key: value for key, value in options.items() if not key.startswith("nu_")}
    if kind is Urn and "at_risk" not in options:
        raise ValueError("The urn needs --at-risk, the column that holds each period's pool.")
    if kind is Urn and not alone:
        options.pop("exposure", None)
    if kind is not Urn and "at_risk" in options:
        options.setdefault("exposure", options.pop("at_risk"))
    if panel:
        return Panel(data, kind, **options)
    for key in sorted(options.keys() - inspect.signature(kind).parameters.keys()):
        flag = key.replace("_", "-").replace("covariates", "covariate")
        raise ValueError(f"{kind.title} does not take --{flag}. Leave it out.")
    return kind(data, **options)


def _build(
    names: Collection[str],
    data: pd.DataFrame,
    options: dict[str, Any],
    modelling: Modelling,
    panel: bool = False,
) -> dict[str, Model]:
    options, alone = options | model_options(modelling), len(names) == 1
    if not modelling.fix or alone:
        return {name: _model(name, data, options, alone, panel) for name in names}
    # Each model takes the fixed parameters that it has: NBD has no decay, and Hawkes no omega.
    fixed = options.pop("priors")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        known = {n: _model(n, data, options, alone, panel).spec.known_names for n in names}
    every = list(dict.fromkeys(key for keys in known.values() for key in keys))
    if unknown := [key for key in fixed if key not in every]:
        raise ValueError(f"No model has a parameter {unknown[0]!r}; they have {', '.join(every)}.")
    own = {name: {k: v for k, v in fixed.items() if k in keys} for name, keys in known.items()}
    return {n: _model(n, data, options | {"priors": own[n]}, alone, panel) for n in names}
