"""`SelfExciting`, the public PyMC distribution, and the checks of its arguments."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import Shape, Size, convert_shape
from pytensor.compile import SharedVariable
from pytensor.tensor import TensorVariable

from senbd_bayes.aliases import TableLike, TensorLike
from senbd_bayes.core.arguments import NOT_NEGATIVE, check_count
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import FIXED_SHAPE, MOVING_SHAPE, POISSON
from senbd_bayes.core.kernels import KERNELS, Kernel
from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.limits import MIN_PERIODS
from senbd_bayes.distributions.counts import CountsRV, Tables, unnarrowed
from senbd_bayes.distributions.scan import period_terms
from senbd_bayes.errors import DataError, Message, ReliabilityWarning

_TIME_NAMES = {"time", "date", "period", "year", "quarter", "month", "week", "day", "hour"}
_TIME_TYPES = {"datetime64", "datetime", "date", "period", "timedelta64", "timedelta"}
_BEGINS_AS_A_DATE = re.compile(r"(1[5-9]|2[01])\d\d($|\D)|\d\d?[./-]\d\d?[./-]\d\d")
# It fills a presample whose counts the distribution was never given.
_NO_START = -np.inf
_PRESAMPLE_DRAWN = Message(
    "presample_drawn",
    "SelfExciting cannot keep its presample in these draws, and draws it too: it was built without "
    "those counts, and pm.observe does not pass them on.",
    "Give observed=counts or start=counts.",
)


class SelfExcitingRV(CountsRV):
    """Independent series, with time last.

    Its parameters are M0, nu, the dispersion, the kernel's shape, the past, the mask of missing
    counts, the counts of the presample (NaN if missing), and a *clock*: a vector that only gives
    the number of periods.
    """

    def _conditions(
        self,
        M0: TensorVariable,
        nu: TensorVariable,
        dispersion: TensorVariable,
        shape: TensorVariable,
        past: TensorVariable,
    ) -> dict[str, TensorVariable]:
        kernel = self.kernel
        named = {"M0": M0, "nu": nu, "past": past} | {self.family.parameter or "omega": dispersion}
        conditions = {f"{name} >= 0": NOT_NEGATIVE.holds(value) for name, value in named.items()}
        conditions[f"{kernel.parameter} in {kernel.domain}"] = kernel.domain.holds(shape)
        if kernel.ndim:
            conditions[f"sum of {kernel.parameter} > 0"] = shape.sum(axis=-1) > 0
        return conditions

    def _broadcast(self, value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return the value with every batch axis that a parameter has."""
        *_, clock = parameters
        value = value if value.ndim else pt.broadcast_to(value, clock.shape[-1:])
        for parameter, ndim in zip(parameters, self.ndims_params, strict=True):
            batch = parameter.type.broadcastable[: parameter.ndim - ndim]
            value = pt.atleast_Nd(value, n=len(batch) + 1)
            own = value.type.broadcastable[-1 - len(batch) : -1]
            if any(mine and not theirs for mine, theirs in zip(own, batch, strict=True)):
                zeros = pt.zeros(tuple(parameter.shape)[: len(batch)], dtype=value.dtype)
                value = value + zeros[..., None]
        return value

    def tables(self, value: TensorVariable, *parameters: TensorVariable) -> Tables:
        """Flatten the batch axes into one of series."""
        M0, nu, dispersion, shape, past, missing, presample, _ = parameters
        value = self._broadcast(value, *parameters)

        def rows(tensor: TensorVariable, ndim: int = 1) -> TensorVariable:
            tensor = pt.atleast_Nd(tensor, n=value.ndim - 1 + ndim)
            outer = tensor.ndim - ndim
            if all(tensor.type.broadcastable[:outer]):
                return tensor.dimshuffle("x", *range(outer, tensor.ndim))
            if outer == 1:
                return tensor
            core = [n or tensor.shape[k] for k, n in enumerate(tensor.type.shape) if k >= outer]
            return pt.broadcast_to(tensor, (*tuple(value.shape)[:-1], *core)).reshape((-1, *core))

        counts = pt.switch(missing, np.nan, value.astype("float64"))
        scored = ~pt.isnan(counts) & (pt.arange(value.shape[-1]) >= presample.shape[-1])
        shape, past = rows(shape, self.kernel.ndim), rows(past[..., None])
        params = ProcessParams(rows(M0), rows(nu), shape, rows(dispersion), past=past)
        return Tables(params, rows(counts), rows(scored))

    def log_probability(self, value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return a term for each period, and zero for one that is not scored."""
        terms = period_terms(self.family, self.kernel, *self.tables(value, *parameters))
        value = self._broadcast(value, *parameters)
        if value.ndim != 2:
            terms = terms[0] if value.ndim == 1 else terms.reshape(value.shape)
        M0, nu, dispersion, shape, past, *_ = parameters
        conditions = self._conditions(M0, nu, dispersion, shape, past)
        terms = pt.specify_shape(terms.astype(pytensor.config.floatX), value.type.shape)
        return check_parameters(terms, *conditions.values(), msg=", ".join(conditions))

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Run one series free from its presample."""
        M0, nu, dispersion, shape, past, _, presample, clock = map(np.asarray, parameters)
        for condition, holds in self._conditions(M0, nu, dispersion, shape, past).items():
            if not np.all(holds):
                raise ValueError(
                    Message(
                        "draw_out_of_range",
                        "SelfExciting cannot draw counts unless {condition}.",
                        condition=condition,
                    )
                )
        wrong = {M0.size, nu.size, dispersion.size} - {1, clock.size}
        if wrong:
            raise ValueError(
                Message(
                    "input_of_other_length",
                    "An input of SelfExciting has {given} periods, and the counts {periods}.",
                    given=min(wrong),
                    periods=clock.size,
                )
            )
        known = np.full((1, clock.size), np.nan)
        if (presample == _NO_START).any():
            warnings.warn(_PRESAMPLE_DRAWN, ReliabilityWarning, stacklevel=1)
        else:
            known[0, : presample.size] = presample[: clock.size]
        return self.run_free(ProcessParams(M0, nu, shape, dispersion, past=past), known, rng)[0]


class SelfExciting(pm.distributions.Discrete):
    r"""Counts whose mean rises with earlier counts, as a PyMC distribution.

    .. math:: M_t = M_{0,t} + \nu_t \sum_{j \ge 1} w_j \, x_{t-j}, \qquad \sum_j w_j = 1

    Time is the last axis, and leading axes are independent series. Every input is a tensor that
    broadcasts against the counts. `logp` has a term for each period, given the counts before it,
    and is 0 for a period that is not scored. Draws run free.

    Parameters
    ----------
    M0, nu : tensor_like
        The baseline and the branching ratio, neither below zero. Both may vary in time.
    decay, gamma, weights : tensor_like
        One kernel, which does not vary in time: :math:`w_j` is proportional to
        ``decay ** (j - 1)``, to ``j ** -gamma``, or to `weights`, with lags 1, 2, ... last.
    omega, inverse_size : tensor_like, optional
        The variance is ``(1 + omega) M`` (SE-NBD) or ``M + inverse_size M ** 2`` (NB-INGARCH). With
        neither, counts are Poisson (Hawkes). They may vary in time.
    past : tensor_like, default 0
        The level of every count before the first: one for all series, or one for each. Give it a
        prior if the series was already under way, or else nu comes out too low.
    presample : int, default 0
        The first counts, which feed the recursion without being scored. Draws start from them, as
        they are in `observed` or, for use with ``pm.observe``, in `start`.
    missing : tensor_like of bool, optional
        True for each count that is not known. Those are not scored, and excite by their mean. NaN
        in `observed` is taken as missing too; ``pm.Data`` cannot hold NaN, and so needs this.

    Examples
    --------
    >>> with pm.Model():
    ...     M0, nu = pm.LogNormal("M0", 2, 1), pm.HalfNormal("nu", 1)
    ...     counts = SelfExciting("counts", M0, nu, decay=0.5, omega=2.0, observed=[3, 5, 9, 4, 6])
    """

    rv_type = SelfExcitingRV

    def __new__(
        cls,
        name: str,
        *args: TensorLike,
        observed: TableLike | TensorVariable | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Add the counts to the model in context."""
        labelled = observed
        if isinstance(observed, xr.DataArray) and observed.ndim < 3:
            labelled = observed.to_pandas()
        _check_time_is_last(labelled, kwargs.get("dims"))
        start = observed
        if observed is not None and not isinstance(observed, pt.TensorVariable):
            start, unknown = _without_gaps(observed)
            observed = unnarrowed(start)
            _check_mask(kwargs.get("missing"), start.shape[-1] if start.ndim else None)
            if unknown.any():
                given = kwargs.get("missing")
                kwargs["missing"] = unknown if given is None else _mask(given) | unknown
        kwargs.setdefault("start", start)
        counts = super().__new__(cls, name, *args, observed=observed, **kwargs)
        if isinstance(labelled, pd.Series | pd.DataFrame):
            counts.tag.labelled = labelled.T.copy()
        return counts

    @classmethod
    def dist(
        cls,
        M0: TensorLike,
        nu: TensorLike,
        *,
        omega: TensorLike | None = None,
        inverse_size: TensorLike | None = None,
        past: TensorLike | None = None,
        presample: int = 0,
        missing: TensorLike | None = None,
        start: TensorLike | None = None,
        shape: Shape | None = None,
        size: Size | None = None,
        rng: SharedVariable | None = None,
        return_next_rng: bool = False,
        **kernel: TensorLike | None,
    ) -> TensorVariable:
        """Return the counts as a tensor outside any model.

        The last entry of `shape` is the number of periods; without it, that of the inputs is used.
        `start` holds the counts from which draws take their presample.
        """
        chosen, kernel_shape = _the_kernel(kernel)
        if omega is not None and inverse_size is not None:
            raise TypeError(
                Message(
                    "two_dispersions", "Give omega (SE-NBD) or inverse_size (NB-INGARCH), not both."
                )
            )
        if shape is not None and size is not None:
            raise ValueError(
                Message(
                    "shape_and_size",
                    "Give shape, which ends with the periods, or size, but not both.",
                )
            )
        if omega is not None:
            family, dispersion = MOVING_SHAPE, omega
        elif inverse_size is not None:
            family, dispersion = FIXED_SHAPE, inverse_size
        else:
            family, dispersion = POISSON, 0.0
        in_time = [_in_time(value) for value in (M0, nu, dispersion)]
        shape = convert_shape(shape)
        _check_mask(missing, shape[-1] if shape and isinstance(shape[-1], int) else None)
        missing = pt.atleast_1d(_mask(False if missing is None else missing))
        first = pt.full((check_count("presample", presample, minimum=0),), np.float64(_NO_START))
        if start is not None and presample:
            first = pt.switch(missing, np.nan, _tensor(start)).astype("float64")[..., :presample]
        if shape is not None:
            *batch, periods = shape
            size = tuple(batch) or None
        else:
            periods = pt.broadcast_shape(*in_time, missing)[-1]
        kernel_shape = _for_each_series(chosen.parameter, kernel_shape, chosen.ndim, shape)
        past = _for_each_series("past", 0.0 if past is None else past, 0, shape)
        lags = "l" if chosen.ndim else ""
        signature = f"(a),(b),(c),({lags}),(),(m),(p),(t)->(t)"
        op = SelfExcitingRV(family.name, chosen.name, signature=signature)
        rng = pt.random.shared_rng(seed=None) if rng is None else rng
        inputs = *in_time, kernel_shape, past, missing, first, pt.zeros((periods,), dtype="int8")
        next_rng, counts = op(*inputs, size=size, rng=rng, return_next_rng=True)
        return (next_rng, counts) if return_next_rng else counts


def _the_kernel(arguments: Mapping[str, TensorLike | None]) -> tuple[Kernel, TensorLike]:
    """Return the one kernel whose parameter is among some keyword arguments, and that value."""
    kernels = {kernel.parameter: kernel for kernel in KERNELS.values()}
    given = {name: value for name, value in arguments.items() if value is not None}
    unknown = [name for name in given if name not in kernels]
    if unknown:
        raise TypeError(
            Message(
                "unknown_block_argument",
                "SelfExciting has no argument {name!r}.",
                "Its kernel is one of {known}, and its dispersion omega or inverse_size.",
                name=unknown[0],
                known=", ".join(kernels),
            )
        )
    if len(given) != 1:
        raise TypeError(
            Message(
                "not_one_kernel",
                "SelfExciting needs exactly one kernel of {known}, and got {given}.",
                known=", ".join(kernels),
                given=", ".join(given) or "none",
            )
        )
    ((name, shape),) = given.items()
    return kernels[name], shape


def _tensor(value: TensorLike) -> TensorVariable:
    if isinstance(value, pt.TensorVariable) or np.asarray(value).dtype == object:
        return pt.as_tensor(value)
    return pt.as_tensor(np.asarray(value, dtype=float))


def _in_time(value: TensorLike) -> TensorVariable:
    return pt.atleast_1d(_tensor(value))


def _for_each_series(
    name: str, value: TensorLike, ndim: int, shape: tuple[TensorLike, ...] | None
) -> TensorVariable:
    """Return an input that is the same in every period, and has `ndim` axes for one series."""
    tensor = _tensor(value)
    # One that is shaped like the counts, as (series, 1), has an axis of time that it cannot use.
    if not ndim and tensor.ndim > 1 and tensor.type.broadcastable[-1]:
        tensor = tensor[..., 0]
    if shape is not None and tensor.ndim - ndim > len(shape) - 1:
        raise ValueError(
            Message(
                "input_varies_in_time",
                "{name} has too many axes. It cannot vary in time:",
                "give one for all series, or one for each.",
                name=name,
            )
        )
    return tensor


def _mask(value: TensorLike) -> TensorVariable:
    return _tensor(value).astype(bool)


# ---- Checks of the observed counts and their mask


def _without_gaps(observed: TableLike) -> tuple[np.ndarray, np.ndarray]:
    """Return whole numbers with zero where a count is unknown, which PyMC would impute."""
    if isinstance(observed, pd.Series | pd.DataFrame):
        observed = observed.to_numpy(dtype=float, na_value=np.nan)
    values = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
    unknown = np.isnan(values)
    values = np.where(unknown, 0, values)
    bad = (values != np.floor(values)) | np.isinf(values)
    if bad.any():
        raise ValueError(
            Message(
                "observed_not_whole",
                "observed must hold whole numbers, but has {value:g} at position {position}.",
                "Give counts, not rates.",
                value=values[bad][0],
                position=", ".join(map(str, np.argwhere(bad)[0])),
            )
        )
    return values.astype(np.int64), unknown


def _check_time_is_last(observed: TableLike | TensorVariable, dims: object) -> None:
    """Refuse a table with a row for each period, which the recursion would run across."""
    names = list(dims) if isinstance(dims, tuple | list) else []
    fault = _sign_of_periods_in_rows(observed)
    if any(map(_names_time, names[:-1])) and not _names_time(names[-1]):
        fault = f"its dims are {tuple(names)}"
    if fault:
        raise DataError(
            Message(
                "time_not_last",
                "SelfExciting takes time as the last axis of observed, but {fault}.",
                "Give one series as a single column, such as frame[name], and several as frame.T, "
                "with a row for each series and the periods as columns.",
                fault=fault,
            )
        )


def _sign_of_periods_in_rows(observed: TableLike | TensorVariable) -> str | None:
    shape = observed.type.shape if isinstance(observed, pt.TensorVariable) else np.shape(observed)
    if len(shape) != 2:
        return None
    if shape[1] == 1 and shape[0] != 1:
        return "it has only one column"
    if not hasattr(observed, "columns"):
        return None
    rows, columns = to_pandas(observed, name="observed").axes
    if _holds_times(columns):
        return None
    # Whole numbers such as 2011 could also be the codes of a few series.
    if _holds_times(rows) and (len(rows) >= MIN_PERIODS or rows.dtype.kind not in "iu"):
        return "its rows are labelled with times"
    if rows.dtype.kind in "iuf" and columns.dtype.kind not in "iuf":
        numbered = all(re.search(r"\d", str(label)) for label in columns)
        if not numbered or len(rows) > len(columns):
            return f"its columns, such as {columns[0]!r}, look like the names of series"
    return None


def _names_time(name: object) -> bool:
    return str(name).lower().removesuffix("s") in _TIME_NAMES


def _holds_times(labels: pd.Index) -> bool:
    if labels.inferred_type in _TIME_TYPES or any(map(_names_time, labels.names)):
        return True
    return all(_BEGINS_AS_A_DATE.match(str(label)) for label in labels)


def _check_mask(missing: TensorLike | None, periods: int | None) -> None:
    """Refuse a `missing` that lists positions, or has another length than the counts."""
    if isinstance(missing, SharedVariable):
        missing = missing.get_value()
    if missing is None or isinstance(missing, pt.TensorVariable):
        return
    mask = np.atleast_1d(missing)
    if not np.isin(mask, [0, 1]).all():
        fault = f"it holds {mask[~np.isin(mask, [0, 1])][0]}"
    elif periods is not None and mask.shape[-1] not in (1, periods):
        fault = f"it has {mask.shape[-1]} entries for {periods} periods"
    else:
        return
    raise DataError(
        Message(
            "missing_not_mask",
            "missing takes a mask, with True or False for each count, but {fault}.",
            "For some positions, give np.isin(np.arange(periods), positions), or put NaN in "
            "observed.",
            fault=fault,
        )
    )
