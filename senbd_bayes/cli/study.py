"""The models or saved fits that a command works on, and the values that their forecast needs.

Every refusal here comes ahead of the sampling.
"""

import inspect
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from senbd_bayes.cli.inputs import (
    ModelInput,
    baseline_arguments,
    column_names,
    is_fit,
    locate,
    read_data,
    read_edges,
    read_series_table,
    read_times,
    reader_arguments,
    where_conditions,
)
from senbd_bayes.cli.options import Arguments, Fitting, Forecasting, Modelling, no_effect
from senbd_bayes.cli.output import note, shows_bars
from senbd_bayes.core.arguments import integer_seed
from senbd_bayes.core.simulation import check_size
from senbd_bayes.data.text import WEEKS
from senbd_bayes.data.time_index import future_index
from senbd_bayes.errors import DataError, DataWarning, Message, text_of
from senbd_bayes.evaluation.comparison import why_unranked
from senbd_bayes.fits.fit import Fit
from senbd_bayes.models.counts import BuiltInCountSpec
from senbd_bayes.models.events import EventModel
from senbd_bayes.models.loading import MODELS, load
from senbd_bayes.models.model import Model
from senbd_bayes.models.network import NetworkModel
from senbd_bayes.models.panel import Panel
from senbd_bayes.models.series import NBD, SeriesModel
from senbd_bayes.models.urn import Urn, UrnSpec
from senbd_bayes.readers.counts import read_numbers

ONE_MODEL = Message(
    "command_takes_one_model",
    "This command takes one --model.",
    "To rank several, use senbd compare.",
)
_NETWORK_OF = {"senbd": "multisenbd", "hawkes": "multihawkes"}
_POOLED = ("senbd", "hawkes", "nbingarch")
_GROUPS = {"continuous": ["continuoussenbd", "continuoushawkes"]}
_FLAG_OF = {"covariates": "covariate", "nu_covariates": "nu-covariate"}
_DEFAULT_HORIZON = 5


@dataclass(frozen=True)
class Study:
    """Models by name, which are either those of `saved` fits or still to be sampled.

    `inputs` are the files that no output may replace, and `pool` is the number at risk in each
    period, if that is known.
    """

    models: dict[str, Model]
    saved: dict[str, Fit]
    fitting: Fitting
    inputs: list[Path | None]
    pool: pd.Series | None

    @property
    def first(self) -> Model:
        """The first model, whose data is that of them all."""
        return next(iter(self.models.values()))

    def label(self, name: str) -> str:
        """Return what readers call a fit: a saved one's file, or else the model's title."""
        return name if self.saved else self.models[name].title

    def seed(self, given: int | None) -> int:
        """Return the seed of the run: the one given, or else the first fit's, or a new one."""
        if given is None and self.saved:
            return next(iter(self.saved.values())).draws.seed
        return integer_seed(given)

    def fits(self, seed: int) -> dict[str, Fit]:
        """Return the saved fits, or sample the models."""
        if self.saved:
            return dict(self.saved)
        fits, settings = {}, self.fitting.sampler.given()
        for name, model in self.models.items():
            note(f"Sampling {model.title}")
            fits[name] = model.sample(random_seed=seed, progressbar=shows_bars(), **settings)
        return fits

    def future(self, forecasting: Forecasting, required: bool) -> Arguments:
        """Return the arguments of a forecast; unless it is `required`, some may be lacking."""
        fitting = self.fitting
        if not self.saved:  # The sheet is that of the counts' workbook.
            fitting = replace(fitting, format=replace(fitting.format, sheet=None))
        # The inputs of someone's own PyMC model are not columns of a file.
        specs = [m.spec for m in self.models.values() if isinstance(m.spec, BuiltInCountSpec)]
        if forecasting.horizon and specs:
            check_size(self._most_draws(), forecasting.horizon * len(specs[0].data.series))
        return _future_arguments(forecasting, fitting, specs, self.pool, required)

    def _most_draws(self) -> int:
        """Return the number of draws of the largest fit, each of which gives a forecast a path."""
        if self.saved:
            return max(math.prod(fit.draws.shape) for fit in self.saved.values())
        usual, sampler = inspect.signature(Model.sample).parameters, self.fitting.sampler
        chains = sampler.chains or usual["chains"].default
        return chains * (sampler.draws or usual["draws"].default)


def prepare(sources: list[str], fitting: Fitting, future: Path | None, every: bool) -> Study:
    """Load saved fits, or build models of one data file: by default SE-NBD, or `every` one."""
    paths = [locate(source) for source in sources]
    inputs = [*paths, future, fitting.network.edges, fitting.network.neighbours]
    inputs += [Path(name) for name in fitting.modelling.exposure or []]
    tables = [source for source, path in zip(sources, paths, strict=True) if not is_fit(path)]
    if not tables:
        saved = _load_fits(sources, paths, fitting, future)
        models = {name: fit.model for name, fit in saved.items()}
        urns = [model.spec for model in models.values() if isinstance(model.spec, UrnSpec)]
        pool = pd.Series(urns[0].exposure[0]) if urns else None
        return Study(models, saved, fitting, inputs, pool)
    if len(sources) > 1:
        raise DataError(
            Message(
                "several_data_files",
                "{source} is not a saved fit.",
                "Give one data file, or only saved fits.",
                source=tables[0],
            )
        )
    models, pool = _build_models(sources[0], fitting, every)
    return Study(models, {}, fitting, inputs, pool)


def _load_fits(
    sources: list[str], paths: list[Path], fitting: Fitting, future: Path | None
) -> dict[str, Fit]:
    """Return saved fits by their files' names. Only the flags that read a `future` file apply."""
    reason = "on a saved fit, which holds its own data, model and draws"
    fitting.selection.refuse(reason, keep=["series", "where"] if future else [])
    for group in (fitting.events, fitting.network, fitting.sampler):
        group.refuse(reason)
    fitting.modelling.refuse(reason, keep=["exposure", "at_risk"] if future else [])
    if not future:
        fitting.format.refuse(reason)
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(
            Message("saved_fit_named_twice", "A saved fit is named twice.", "Give each once.")
        )
    stems = [path.stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else sources
    fits = {name: load(path) for name, path in zip(names, paths, strict=True)}
    why_unranked(fits)  # Refuses fits of different data.
    return fits


# From flags to models.


def _build_models(
    source: str, fitting: Fitting, every: bool
) -> tuple[dict[str, Model], pd.Series | None]:
    """Read the data, and return its models by name and the pool that --at-risk gives."""
    modelling, network = fitting.modelling, fitting.network
    names = _typed_names(modelling)
    of_events = [issubclass(MODELS[name], EventModel) for name in names]
    if any(of_events):
        if not all(of_events):
            raise ValueError(
                Message(
                    "event_and_count_model_flags",
                    "Models of event times and of counts cannot be compared.",
                    "Choose one kind.",
                )
            )
        return _models_of(read_times(source, fitting), names, modelling, panel=False), None

    panel = "panel" in names or bool(network.given("pooling", "neighbours"))
    counts, arguments = read_data(source, fitting, panel)
    several = counts.shape[1] > 1
    if panel:
        names = _pooled_names(names, every)
        arguments |= network.given("pooling")
        if network.neighbours:
            arguments["neighbours"] = read_series_table(network.neighbours, counts.columns)
    else:
        names = model_names(modelling, several, every)
    if network.edges:
        if not all(issubclass(MODELS[name], NetworkModel) for name in names):
            way_on = "A panel takes --neighbours" if panel else "Give several --count columns"
            raise ValueError(
                Message(
                    "edges_flag_needs_network",
                    "--edges is for a network.",
                    "{way_on}.",
                    way_on=way_on,
                )
            )
        arguments["edges"] = read_edges(network.edges, counts.columns)
    if "at_risk" in arguments and several:
        raise ValueError(
            Message(
                "at_risk_flag_on_several",
                "--at-risk is for one series.",
                "For several, use --exposure.",
            )
        )
    models = _models_of(ModelInput(counts, arguments), names, modelling, panel)
    return models, arguments.get("at_risk")


def _typed_names(modelling: Modelling) -> list[str]:
    """Return the keys of `MODELS` that --model gives."""
    names = []
    for text in modelling.model or []:
        for typed in text.split(","):
            key = typed.strip().lower().replace("-", "")
            names += _GROUPS.get(key, [key])
    for name in names:
        if name not in MODELS:
            raise ValueError(
                Message(
                    "unknown_model_flag",
                    "There is no model {name!r}.",
                    "Choose from {choices}.",
                    name=name,
                    choices=", ".join(MODELS),
                )
            )
    return list(dict.fromkeys(names))


def model_names(modelling: Modelling, several: bool, every: bool) -> list[str]:
    """Return the chosen models of counts; by default the first that suits, or `every` one."""
    names = _typed_names(modelling) or _default_names(modelling, several, every)
    if not several:
        return names
    names = list(dict.fromkeys(_NETWORK_OF.get(name, name) for name in names))
    for name in names:
        if not issubclass(MODELS[name], NetworkModel):
            raise ValueError(
                Message(
                    "model_flag_of_one_series",
                    "{name} is a model of one series.",
                    "For several --count columns choose senbd or hawkes, fit a panel with "
                    "--pooling, or fit each on its own with senbd batch.",
                    name=name,
                )
            )
    return names


def _default_names(modelling: Modelling, several: bool, every: bool) -> list[str]:
    usual = NetworkModel if several else SeriesModel
    names = [name for name, kind in MODELS.items() if issubclass(kind, usual)]
    if _fixed_values(modelling).get("M0") == 0:  # NBD would have nothing left.
        names = [name for name in names if MODELS[name] is not NBD]
    if modelling.at_risk and not several:
        return [*names, "urn"] if every else ["urn"]
    return names if every else names[:1]


def _pooled_names(names: list[str], every: bool) -> list[str]:
    """Return the models to fit as panels; by default the first that can be, or `every` one."""
    chosen = [name for name in names if name != "panel"]
    if not chosen:
        return list(_POOLED if every else _POOLED[:1])
    for name in chosen:
        if name not in _POOLED:
            raise ValueError(
                Message(
                    "model_flag_has_no_panel",
                    "{name} has no panel.",
                    "Choose from {choices}.",
                    name=name,
                    choices=", ".join(_POOLED),
                )
            )
    return chosen


def model_arguments(modelling: Modelling) -> Arguments:
    """Return the models' arguments that need no data."""
    arguments = modelling.given("kernel", "history", "presample", "harmonics", "drift", "nu_drift")
    for name, lengths in modelling.given("season", "nu_season").items():
        arguments[name] = lengths if len(lengths) > 1 else lengths[0]
    if modelling.kernel is not None and not modelling.kernel.isalpha():
        arguments["kernel"] = _kernel_weights(modelling.kernel)
    if modelling.priors not in (None, "default", "uniform"):
        raise ValueError(
            Message(
                "unknown_priors_flag",
                "--priors must be default or uniform, not {text!r}.",
                text=modelling.priors,
            )
        )
    fixed = _fixed_values(modelling)
    if modelling.priors == "uniform":
        if fixed:
            raise ValueError(
                Message(
                    "fix_flag_with_uniform",
                    "--fix cannot be combined with --priors uniform.",
                    "Leave one out.",
                )
            )
        arguments["priors"] = "uniform"
    elif fixed:
        arguments["priors"] = fixed
    return arguments


def _kernel_weights(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            Message(
                "malformed_kernel_flag",
                "--kernel takes exponential, power, or the weights of lags 1, 2, ... such as "
                "0.2,0.5,0.3, not {text!r}.",
                text=text,
            )
        ) from None


def _fixed_values(modelling: Modelling) -> dict[str, float]:
    fixed: dict[str, float] = {}
    for text in modelling.fix or []:
        name, _, value = (part.strip() for part in text.partition("="))
        if name in fixed:
            raise ValueError(
                Message("fix_flag_repeated", "--fix gives {name} twice.", "Keep one.", name=name)
            )
        try:
            fixed[name] = float(value)
        except ValueError:
            raise ValueError(
                Message(
                    "malformed_fix_flag",
                    "--fix takes NAME=VALUE, such as decay=0, not {text!r}.",
                    text=text,
                )
            ) from None
    return fixed


def _models_of(
    data: ModelInput, names: list[str], modelling: Modelling, panel: bool
) -> dict[str, Model]:
    """Build the named models, sharing out the parameters that --fix gives."""
    arguments = data.arguments | model_arguments(modelling)
    alone = len(names) == 1

    def build(name: str, **own: object) -> Model:
        return _model(name, data.table, arguments | own, alone, panel)

    if alone or not modelling.fix:
        return {name: build(name) for name in names}
    # Each model takes the fixed parameters that it has: NBD has no decay, and Hawkes no omega.
    fixed = arguments.pop("priors")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        known = {name: build(name).spec.known_names for name in names}
    of_any = list(dict.fromkeys(key for keys in known.values() for key in keys))
    if unknown := [key for key in fixed if key not in of_any]:
        raise ValueError(
            Message(
                "fix_flag_unknown_parameter",
                "No model has a parameter {name!r}; they have {choices}.",
                name=unknown[0],
                choices=", ".join(of_any),
            )
        )
    return {
        name: build(name, priors={key: fixed[key] for key in fixed if key in known[name]})
        for name in names
    }


def _model(name: str, data: pd.DataFrame, arguments: Arguments, alone: bool, panel: bool) -> Model:
    """Build a model. Unless it is `alone`, it passes over the arguments meant for the others."""
    kind, arguments = MODELS[name], dict(arguments)
    if kind is NBD and not alone:
        arguments = {key: value for key, value in arguments.items() if not key.startswith("nu_")}
    if kind is Urn:
        if "at_risk" not in arguments:
            raise ValueError(
                Message(
                    "urn_needs_at_risk_flag",
                    "The urn needs --at-risk, the column that holds each period's pool.",
                )
            )
        if not alone:
            arguments.pop("exposure", None)
    elif "at_risk" in arguments:
        arguments.setdefault("exposure", arguments.pop("at_risk"))
    if panel:
        return Panel(data, kind, **arguments)
    unknown = arguments.keys() - inspect.signature(kind).parameters.keys()
    if unknown:
        first = min(unknown)
        flag = _FLAG_OF.get(first, first.replace("_", "-"))
        raise ValueError(
            Message(
                "flag_not_for_model",
                "{model} does not take --{flag}.",
                "Leave it out.",
                model=kind.title,
                flag=flag,
            )
        )
    return kind(data, **arguments)


# The future.


def _future_arguments(
    forecasting: Forecasting,
    fitting: Fitting,
    specs: Sequence[BuiltInCountSpec],
    pool: pd.Series | None,
    required: bool,
) -> Arguments:
    """Return the horizon and the values that --future gives, checked against the models.

    With no file of it, the `pool` stays as it ended.
    """
    modelling, path = fitting.modelling, forecasting.future
    horizon = forecasting.horizon or _DEFAULT_HORIZON
    covariates = _covariate_names(specs)
    values: Arguments = {} if pool is None else {"at_risk": pool.iloc[-1]}
    has_exposure = any(spec.exposure is not None for spec in specs)
    exposed = [spec for spec in specs if "exposure" in spec.future_needs]
    needs_exposure = any(not _exposure_is_pool(spec, pool) for spec in exposed)
    # A panel carries on an exposure that has never changed, unless the file has a new one.
    renewed = has_exposure and path is not None and _exposure_is_column(modelling)
    if not (exposed or renewed or covariates or values or modelling.at_risk):
        forecasting.refuse("on a model without exposure or covariates", keep=["horizon"])

    if path is None:
        if (needs_exposure or covariates) and (required or forecasting.horizon):
            raise DataError(
                Message(
                    "future_flag_needed",
                    "The model has exposure or covariates, so a forecast needs their values in the "
                    "next {horizon} periods.",
                    "Give a file of them with --future.",
                    horizon=horizon,
                )
            )
        if needs_exposure:  # An exposure in other units must not be taken from the pool.
            return {"horizon": horizon}
        return {"horizon": horizon, **values}

    exposure = modelling.exposure if exposed or renewed else None
    if needs_exposure and not (exposure or modelling.at_risk):
        raise DataError(_name_the_column(path, "exposure", "--exposure"))
    if modelling.exposure and not has_exposure:
        raise DataError(no_effect("exposure", "on a fit without exposure"))
    columns = column_names(exposure, covariates, modelling.at_risk)
    if not columns:
        raise DataError(_name_the_column(path, "pool", "--at-risk"))
    counts = specs[0].data.counts
    index = future_index(counts.index, horizon)
    try:
        frame = _read_future(path, columns, fitting, index)
        values |= baseline_arguments(frame, exposure, covariates, counts.columns, modelling.at_risk)
        known = {"exposure": values.get("at_risk")} | values
        for spec in specs:
            spec.future_values(index, {name: known.get(name) for name in spec.future_needs})
    except DataError as error:
        raise DataError(
            Message(
                "in_future_file", "In --future {path}: {error}", path=path, error=text_of(error)
            )
        ) from None
    return {"horizon": horizon, **values}


def _name_the_column(path: Path, content: str, flag: str) -> Message:
    return Message(
        "future_column_unnamed",
        "Name the column of {path} that holds the {content} with {flag}.",
        path=path,
        content=content,
        flag=flag,
    )


def _covariate_names(specs: Sequence[BuiltInCountSpec]) -> dict[str, list[str]]:
    """Return the columns that any model needs as its `covariates`, or its `nu_covariates`."""
    found: dict[str, list[str]] = {}
    for spec in specs:
        for predictor in spec.predictors:
            for name in predictor.terms.covariate_names:
                names = found.setdefault(predictor.named("covariates"), [])
                if name not in names:
                    names.append(name)
    return found


def _exposure_is_pool(spec: BuiltInCountSpec, pool: pd.Series | None) -> bool:
    if pool is None or spec.exposure is None:
        return False
    return bool((spec.exposure[:, -1] == pool.iloc[-1]).all())


def _exposure_is_column(modelling: Modelling) -> bool:
    """Return whether --exposure names a column, and not a panel's file of sizes."""
    if not modelling.exposure:
        return False
    return not Path(modelling.exposure[0]).is_file()


def _read_future(path: Path, columns: list[str], fitting: Fitting, index: pd.Index) -> pd.DataFrame:
    """Read these columns; rows with no times are taken as the periods of `index`."""
    options = reader_arguments(fitting.format) | fitting.selection.given("series")
    if getattr(index, "freqstr", None) == WEEKS["mmwr"]:
        options.setdefault("weeks", "mmwr")
    try:
        frame = read_numbers(path, columns, **options)
    except DataError:
        # The file may hold the chosen rows alone, or be as long as that of the counts.
        if not fitting.selection.where:
            raise
        frame = read_numbers(path, columns, where=where_conditions(fitting.selection), **options)
    untimed = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    if not untimed:
        return frame
    if len(frame) != len(index):
        raise DataError(
            Message(
                "future_file_length",
                "With no time column it needs a row for each of the {periods} periods, but it has "
                "{rows}.",
                "Set --horizon to match.",
                periods=len(index),
                rows=len(frame),
            )
        )
    return frame.set_axis(index)
