"""Every flag of the command, defined once.

Flags that belong together are the fields of a group. One that was not given is None, so the
library's own default applies, and a flag that would have no effect can be refused.
"""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial, wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.models import OptionInfo

from senbd_bayes.errors import Message

# Keyword arguments on their way to the library, which checks their values.
type Arguments = dict[str, Any]

# The flags that give False, by the field that they set.
_NEGATED = {"dayfirst": "monthfirst", "cumulative": "no-cumulative"}
_DATA = "A file, - for standard input, or sp_defaults, earthquakes, flu_1918 or coal_disasters"


def _flag(
    panel: str | None, text: str, *names: str, metavar: str | None = None, min: int | None = None
) -> OptionInfo:
    """Declare a flag, with its help and the panel of the help that lists it."""
    return Option(
        *names, help=text, rich_help_panel=panel, show_default=False, metavar=metavar, min=min
    )


_data = partial(_flag, "Data")
_file = partial(_flag, "File format")
_model = partial(_flag, "Model")
_sampler = partial(_flag, "Sampler")
_judging = partial(_flag, "Judging")
_ahead = partial(_flag, "Forecast")
_process = partial(_flag, "Process")
_general = partial(_flag, None)


def no_effect(flag: str, reason: str) -> Message:
    """Word the refusal of a flag that would change nothing; `flag` comes without its dashes."""
    return Message(
        "flag_has_no_effect",
        "--{flag} has no effect {reason}.",
        "Leave it out.",
        flag=flag,
        reason=reason,
    )


@dataclass(frozen=True)
class Group:
    """Flags that commands share."""

    def given(self, *names: str) -> Arguments:
        """Return the flags that were given, among `names` or among all."""
        values = {name: getattr(self, name) for name in names or vars(self)}
        return {name: value for name, value in values.items() if value is not None}

    def refuse(self, reason: str, keep: Collection[str] = ()) -> None:
        """Raise if any flag but those in `keep` was given."""
        for name, value in self.given().items():
            if name not in keep:
                flag = _NEGATED[name] if value is False else name.replace("_", "-")
                raise ValueError(no_effect(flag, reason))


@dataclass(frozen=True)
class Format(Group):
    """How to read a file."""

    time: Annotated[
        str | None, _file("The column of times, or YEAR,MONTH,DAY.", metavar="COLUMN")
    ] = None
    no_time: Annotated[bool | None, _file("Number the rows from 0 instead.", "--no-time")] = None
    dayfirst: Annotated[
        bool | None, _file("How to read 03/04/2020.", "--dayfirst/--monthfirst")
    ] = None
    decimal: Annotated[str | None, _file("The decimal mark: . or ,", metavar="MARK")] = None
    encoding: Annotated[str | None, _file("Such as cp1251.", metavar="NAME")] = None
    sheet: Annotated[
        str | None, _file("A workbook's sheet, or an archive's file.", metavar="NAME")
    ] = None
    weeks: Annotated[str | None, _file("The calendar of weeks: iso or mmwr.", metavar="KIND")] = (
        None
    )
    missing: Annotated[
        list[str] | None, _file("A mark for an unknown count; repeatable.", metavar="MARK")
    ] = None


@dataclass(frozen=True)
class Selection(Group):
    """Which counts to take."""

    count: Annotated[
        list[str] | None,
        _data("The column of counts, or of events' sizes; repeat for several.", metavar="COLUMN"),
    ] = None
    where: Annotated[
        list[str] | None, _data("Keep these rows; repeatable.", metavar="COLUMN=VALUE")
    ] = None
    series: Annotated[
        list[str] | None, _data("A long table's column of names; repeatable.", metavar="COLUMN")
    ] = None
    start: Annotated[str | None, _data("The first period to use.", metavar="TIME")] = None
    end: Annotated[str | None, _data("The last period to use.", metavar="TIME")] = None
    absent: Annotated[
        str | None, _data("What a period with no row is: zero or missing.", metavar="KIND")
    ] = None
    repeated: Annotated[
        str | None, _data("sum adds up the rows of one period.", metavar="KIND")
    ] = None
    cumulative: Annotated[
        bool | None,
        _data("Whether the counts are a running total.", "--cumulative/--no-cumulative"),
    ] = None
    negative: Annotated[
        str | None, _data("What to do with a negative count: absorb or missing.", metavar="KIND")
    ] = None


@dataclass(frozen=True)
class Events(Group):
    """How to read a list of events."""

    events: Annotated[bool | None, _data("Each row is one event.", "--events")] = None
    freq: Annotated[str | None, _data("The period for dated events, such as D, W or MS.")] = None
    width: Annotated[float | None, _data("The period for events with numeric times.")] = None
    undated: Annotated[
        str | None, _data("drop leaves out events with no date.", metavar="KIND")
    ] = None
    partial: Annotated[
        str | None, _data("Partly observed periods at the ends: drop or keep.", metavar="KIND")
    ] = None
    unit: Annotated[
        str | None, _data("For dated event times, the unit of tau (days).", metavar="NAME")
    ] = None


@dataclass(frozen=True)
class Modelling(Group):
    """Which models to build."""

    model: Annotated[
        list[str] | None,
        _model(
            "senbd, hawkes, nbd, nbingarch, urn, continuous-senbd or continuous-hawkes.",
            metavar="NAME",
        ),
    ] = None
    kernel: Annotated[
        str | None,
        _model("exponential (default), power, or weights: 0.2,0.5,0.3.", metavar="KERNEL"),
    ] = None
    priors: Annotated[str | None, _model("default, or the paper's: uniform.", metavar="NAME")] = (
        None
    )
    fix: Annotated[
        list[str] | None, _model("Fix a parameter; repeatable.", metavar="NAME=VALUE")
    ] = None
    history: Annotated[
        str | None,
        _model("Before the first count: auto (default), empty or ongoing.", metavar="NAME"),
    ] = None
    presample: Annotated[int | None, _model("First counts that are not scored.", min=0)] = None
    exposure: Annotated[
        list[str] | None, _model("What the baseline scales with.", metavar="COLUMN")
    ] = None
    at_risk: Annotated[
        str | None, _model("The pool, for the urn and as the others' exposure.", metavar="COLUMN")
    ] = None
    covariate: Annotated[
        list[str] | None, _model("A term of the baseline; repeatable.", metavar="COLUMN")
    ] = None
    season: Annotated[
        list[float] | None, _model("The length of a season; repeatable.", metavar="PERIODS")
    ] = None
    harmonics: Annotated[int | None, _model("Each season's pairs of waves (1).", min=1)] = None
    drift: Annotated[
        str | None, _model("Let the baseline move: walk, smooth or reverting.", metavar="PATH")
    ] = None
    nu_covariate: Annotated[
        list[str] | None, _model("A term of nu; repeatable.", metavar="COLUMN")
    ] = None
    nu_season: Annotated[
        list[float] | None, _model("A season of nu; repeatable.", metavar="PERIODS")
    ] = None
    nu_drift: Annotated[
        str | None, _model("Let nu move: walk, smooth or reverting.", metavar="PATH")
    ] = None

    @property
    def covariates(self) -> dict[str, list[str]]:
        """The columns of each of the models' arguments that takes covariates, if it has any."""
        columns = {"covariates": self.covariate, "nu_covariates": self.nu_covariate}
        return {argument: names for argument, names in columns.items() if names}


@dataclass(frozen=True)
class Network(Group):
    """How several series are related."""

    edges: Annotated[
        Path | None,
        _model("A table of 0 and 1: targets in rows, sources in columns.", metavar="FILE"),
    ] = None
    pooling: Annotated[str | None, _model("Fit a panel: partial or complete.", metavar="KIND")] = (
        None
    )
    neighbours: Annotated[
        Path | None, _model("A panel's weights, laid out as --edges.", metavar="FILE")
    ] = None


@dataclass(frozen=True)
class Sampler(Group):
    """How long to sample."""

    draws: Annotated[int | None, _sampler("Draws kept in each chain (1000).", min=4)] = None
    tune: Annotated[int | None, _sampler("Draws spent on tuning (500).", min=1)] = None
    chains: Annotated[int | None, _sampler("The number of chains (4).", min=1)] = None
    target_accept: Annotated[float | None, _sampler("Nearer 1 means smaller steps (0.85).")] = None


@dataclass(frozen=True)
class Fitting(Group):
    """All that turns a file into fits."""

    selection: Selection
    events: Events
    format: Format
    modelling: Modelling
    network: Network
    sampler: Sampler


@dataclass(frozen=True)
class Ranking(Group):
    """How to rank models."""

    lfo: Annotated[bool | None, _judging("Rank by leave-future-out.", "--lfo")] = None
    min_observations: Annotated[int | None, _judging("Its first training window (20).")] = None


@dataclass(frozen=True)
class Forecasting(Group):
    """The options that say what to forecast."""

    horizon: Annotated[
        int | None, _ahead("The number of periods, or of units of time (5).", min=1)
    ] = None
    future: Annotated[
        Path | None, _ahead("Those periods' exposure, pool and covariates.", metavar="FILE")
    ] = None


@dataclass(frozen=True)
class Hub(Group):
    """A forecast hub's file."""

    hub: Annotated[Path | None, _ahead("Also write a hubverse table.", metavar="FILE")] = None
    target: Annotated[str | None, _ahead("Its name for what is counted.", metavar="NAME")] = None
    reference_date: Annotated[
        str | None, _ahead("Its horizon 0 (the first period ahead).", metavar="DATE")
    ] = None


@dataclass(frozen=True)
class Simulation(Group):
    """The parameters of a simulation."""

    M0: Annotated[float, _process("The mean of a period with no history.", "--M0")]
    nu: Annotated[float | None, _process("The branching ratio (0).")] = None
    decay: Annotated[float | None, _process("The exponential kernel's decay (0).")] = None
    gamma: Annotated[float | None, _process("Use the power-law kernel, with this exponent.")] = None
    omega: Annotated[float | None, _process("The overdispersion (0).")] = None
    K0: Annotated[float | None, _process("The paper's, in place of omega.", "--K0")] = None
    L0: Annotated[float | None, _process("The paper's, in place of nu.", "--L0")] = None
    beta: Annotated[float | None, _process("The paper's, in place of decay.")] = None


# The arguments, and the flags that belong to no group.
Data = Annotated[str, Argument(help=f"{_DATA}.", metavar="DATA")]
DataOrFits = Annotated[list[str], Argument(help=f"{_DATA}; or saved fits.", metavar="DATA|FIT...")]

_OUTPUT = _general("The file to write.", "--output", "-o", metavar="FILE")
Output = Annotated[Path, _OUTPUT]
OptionalOutput = Annotated[Path | None, _OUTPUT]
Seed = Annotated[int | None, _general("The same seed gives the same result.", min=0)]
Json = Annotated[bool, _general("Print JSON.", "--json")]
Check = Annotated[bool, _judging("Run the predictive checks (default).", "--check/--no-check")]
Excitation = Annotated[
    bool, _judging("Give each series a verdict (default).", "--excitation/--no-excitation")
]
Report = Annotated[Path | None, _general("Also write an HTML report.", metavar="FILE")]
Title = Annotated[str | None, _general("The report's title.")]
Exceed = Annotated[
    list[float] | None,
    _ahead("Give the chance of a count above this; repeatable.", metavar="LEVEL"),
]
Periods = Annotated[int, _general("The length of each path (100).", min=1)]
Paths = Annotated[int, _general("The number of paths (1).", min=1)]
Workers = Annotated[int | None, _general("The number of processes (one a core).", min=1)]
Scheduler = Annotated[str | None, _general("Run on this Dask cluster.", metavar="ADDRESS")]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the flags of each group among a command's arguments."""

    @wraps(command)
    def run(**values: object) -> None:
        _call_with_groups(command, values)

    flags = _flat_flags(command)
    run.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return run


def _is_group(annotation: object) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Group)


def _flat_flags(function: Callable[..., object]) -> list[inspect.Parameter]:
    """Return the parameters of a command or a group, with each group replaced by its own."""
    flags = []
    for parameter in inspect.signature(function).parameters.values():
        if _is_group(parameter.annotation):
            flags += _flat_flags(parameter.annotation)
        else:
            flags.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
    return flags


def _call_with_groups(function: Callable[..., object], values: dict[str, object]) -> object:
    """Call a command, or make a group, gathering the flags' values into the groups it takes."""
    arguments = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if _is_group(parameter.annotation):
            arguments[name] = _call_with_groups(parameter.annotation, values)
        else:
            arguments[name] = values[name]
    return function(**arguments)
