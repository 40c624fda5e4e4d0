"""Tables of every criterion for several fits of the same data, and the paper's own tables."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace

import arviz_stats
import numpy as np
import pandas as pd
from arviz_stats.utils import ELPDData

from senbd_bayes.aliases import Seed, TableLike
from senbd_bayes.core.threads import one_blas_thread
from senbd_bayes.data.counts import CountData
from senbd_bayes.data.events import EventData
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError, Message, ReliabilityWarning, argument, joined, listing
from senbd_bayes.evaluation import refits
from senbd_bayes.evaluation.criteria import MAX_TERM_VARIANCE, WaicAndLoo, waic_and_loo
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.own import unfiltered_path
from senbd_bayes.fits.spec import ModelSpec
from senbd_bayes.models.estimate import Criteria, information_criteria
from senbd_bayes.models.events import EventSpec
from senbd_bayes.models.series import NBD, SENBD, Hawkes, SeriesModel

_CONTRASTS = ["elpd_diff", "se_diff", "weight"]
_PAPER_COLUMNS = {
    SENBD: ["K0", "L0", "omega", "beta", "steady_mean", "nu"],
    Hawkes: ["M0", "L0", "beta", "steady_mean", "nu"],
    NBD: ["K0", "omega", "steady_mean"],
}
_PATHS_FILTERED = Message(
    "paths_filtered", "Paths are filtered: they predict each count from earlier counts alone."
)


def compare(
    fits: Mapping[str, Fit],
    lfo: bool = False,
    *,
    min_observations: int = 20,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Compare fits of the same counts.

    Parameters
    ----------
    fits : dict of Fit
        The fits by name.
    lfo : bool, default False
        Add leave-future-out, and rank by it in place of PSIS-LOO.
    min_observations, random_seed, progressbar
        Passed to `lfo`.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, best first. Lower is better for `aic` and `bic`, and higher for each
        `elpd_*`, which has its standard error in `se_*`. `elpd_diff` (the gap to the best, zero or
        negative), its standard error `se_diff` and the stacking `weight` belong to the criterion
        that ranks the rows; the table's heading and ``attrs["ranked_by"]`` name it. `dse` is
        `se_diff` under the name that ``arviz.plot_compare`` reads. `warnings` says which of a
        row's figures are doubtful, and ``attrs["warnings"]`` lists the same messages for each fit.
        A path of the baseline or nu is integrated out by a filter, which has seen earlier counts
        alone; ``attrs["filtered"]`` names those fits.
        A path in your own PyMC model cannot be, so that fit comes last, with no scores or weight.

    Raises
    ------
    DataError
        If the fits do not score the same counts.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError(
            Message(
                "compare_needs_fits",
                'compare needs a dictionary of fits by name, such as {{"senbd": fit}}.',
            )
        )
    check_same_data(fits)
    figures: dict[str, dict[str, float]] = {}
    notes: dict[str, list[str]] = {}
    ranking: dict[str, ELPDData] = {}
    for name, fit in fits.items():
        spec = fit.spec
        if path := unfiltered_path(spec, fit.idata):
            figures[name], notes[name] = {}, [_not_ranked(path)]
            continue
        scores, criteria = waic_and_loo(fit.draws), information_criteria(spec)
        held_out = None
        if lfo:
            held_out = refits.lfo(
                fit, min_observations, random_seed=random_seed, progressbar=progressbar
            )
        ranking[name] = scores.loo if held_out is None else held_out
        figures[name] = _figures(scores, criteria, held_out)
        notes[name] = criteria_doubts(fit, scores, criteria, held_out)
        if spec.paths:
            notes[name].append(_PATHS_FILTERED)

    names = pd.Index(list(fits), name="model")
    table = pd.DataFrame(list(figures.values()), names, columns=_columns(lfo), dtype=float)
    if ranking:
        contrasts = _contrasts(ranking).reindex(names).fillna({"weight": 0.0})
        table[_CONTRASTS] = contrasts.to_numpy()
    table["dse"] = table["se_diff"]
    table["warnings"] = [joined(" ", sentences) for sentences in notes.values()]

    criterion = "elpd_lfo" if lfo else "elpd_loo"
    table = table.sort_values(criterion, ascending=False, kind="stable")
    filtered = [name for name, fit in fits.items() if fit.spec.paths]
    table.columns.name = f"ranked by {criterion}"
    if filtered:
        table.columns.name += ", paths filtered"
    # A column of pandas keeps only the text of a message.
    table.attrs = {"filtered": filtered, "ranked_by": criterion, "warnings": notes}
    return table


def compare_or_list(
    fits: Mapping[str, Fit],
    lfo: bool = False,
    *,
    min_observations: int = 20,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Return the table of `compare`, for the command and the report.

    Fits of the same data whose likelihoods cannot be compared are not refused. They are listed in
    their own order with no figures, and ``attrs["unranked"]`` holds the reason.
    """
    reason = why_unranked(fits)
    if not reason:
        table = compare(
            fits,
            lfo,
            min_observations=min_observations,
            random_seed=random_seed,
            progressbar=progressbar,
        )
        return table.drop(columns="dse")  # Only ArviZ reads that.
    table = pd.DataFrame(np.nan, pd.Index(list(fits), name="model"), _CONTRASTS)
    table["warnings"] = ""
    table.attrs = {"ranked_by": None, "unranked": reason, "warnings": {name: [] for name in fits}}
    return table


def check_same_data(fits: Mapping[str, Fit]) -> None:
    """Refuse fits that do not score the same data in the same way."""
    if reason := why_unranked(fits):
        raise DataError(reason)


def why_unranked(fits: Mapping[str, Fit]) -> str:
    """Say why the fits' likelihoods cannot be compared; empty if they can.

    That is so if they read the same data in different ways. Different data raises `DataError`.
    """
    specs = {name: draws_of(fit).spec for name, fit in fits.items()}
    first, *others = specs
    for other in others:
        reason = difference_between(specs[first].data, specs[other].data)
        if reason:
            raise DataError(
                Message(
                    "fits_of_different_data",
                    "{first!r} and {other!r} are fits of different data: {reason}.",
                    first=first,
                    other=other,
                    reason=reason,
                )
            )
    for other in others:
        reason = _other_reading_of_ties(specs[first], specs[other])
        if reason:
            return Message(
                "fits_not_comparable",
                "{first!r} and {other!r} cannot be compared: {reason}.",
                first=first,
                other=other,
                reason=reason,
            )
    return ""


def difference_between(mine: CountData | EventData, theirs: CountData | EventData) -> str | None:
    """Say how two models' data differ, and what to do; None if they are the same."""
    if isinstance(mine, CountData) and isinstance(theirs, CountData):
        return _difference_of_counts(mine, theirs)
    if isinstance(mine, EventData) and isinstance(theirs, EventData):
        return _difference_of_events(mine, theirs)
    kind = "counts" if isinstance(mine, CountData) else "event times"
    return f"only one is a model of {kind}. Compare each with models of its own kind"


def matching_series(names: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return the position among `names` of each wanted series.

    They are paired by name if both have the same names, and otherwise in order.
    """
    return names.get_indexer(wanted) if set(names) == set(wanted) else np.arange(len(wanted))


def _difference_of_counts(mine: CountData, theirs: CountData) -> str | None:
    if theirs.values.shape != mine.values.shape or not theirs.index.equals(mine.index):
        return "their periods or series differ. Fit both to the same counts"
    rows = matching_series(theirs.series, mine.series)
    differs = np.nan_to_num(theirs.values[rows], nan=-1) != np.nan_to_num(mine.values, nan=-1)
    if differs.any():
        period = format_period(mine.index[differs.any(axis=0).argmax()])
        return f"their counts first differ at {period}. Fit both to the same counts"
    if not np.array_equal(theirs.is_scored[rows], mine.is_scored):
        return (
            "they score different periods. Give both the same presample, and mark periods with no "
            "exposure as missing"
        )
    return None


def _difference_of_events(mine: EventData, theirs: EventData) -> str | None:
    if not (mine.times.equals(theirs.times) and np.array_equal(mine.sizes, theirs.sizes)):
        return "their events differ. Fit both to the same times and sizes"
    if not mine.window.equals(theirs.window):
        return "their windows differ. Give both the same start and end"
    if mine.unit != theirs.unit:
        return f"one has time in {mine.unit} and one in {theirs.unit}. Give both the same unit"
    return None


def _other_reading_of_ties(mine: ModelSpec, theirs: ModelSpec) -> str | None:
    """Say if two models of the same events score those at one time in different ways."""
    if not (isinstance(mine, EventSpec) and isinstance(theirs, EventSpec)):
        return None
    shared = mine.data.sizes > 1
    if mine.clustered == theirs.clustered or not shared.any():
        return None
    times = "time" if shared.sum() == 1 else "times"
    return (
        f"several events fall at {format_period(mine.data.times[shared.argmax()])} "
        f"({shared.sum():,} such {times} in all), through ties or sizes. SE-NBD scores them as one "
        "cluster and Hawkes as separate events, so their densities are in different units. Judge "
        "each with check, or compare models of the counts from bin_events"
    )


def criteria_doubts(
    fit: Fit, scores: WaicAndLoo, criteria: Criteria, lfo: ELPDData | None = None
) -> list[str]:
    """Return a message for each reason to doubt a fit's criteria."""
    doubts: list[str] = list(fit.diagnostics.problems)
    # A fitted past follows the first count, so that one term is nearly always doubtful.
    judged = slice(1 if "past" in fit.spec.estimated else 0, None)
    heavy_tails = int((scores.loo.pareto_k[judged] > scores.loo.good_k).sum())
    if heavy_tails:
        doubts.append(
            Message(
                "loo_unreliable",
                "LOO is unreliable: Pareto k is above {good_k:.2g} in {count} {periods}.",
                good_k=scores.loo.good_k,
                count=heavy_tails,
                periods="period" if heavy_tails == 1 else "periods",
            )
        )
    if scores.waic.is_doubtful(judged):
        doubts.append(
            Message(
                "waic_unreliable",
                "WAIC is unreliable: a term's variance is above {limit}.",
                limit=MAX_TERM_VARIANCE,
            )
        )
    if lfo is not None and lfo.warning:
        doubts.append(Message("lfo_unreliable", "LFO is unreliable: some refits sampled badly."))
    if criteria.note:
        doubts.append(criteria.note)
    return doubts


def _not_ranked(path: str) -> Message:
    return Message(
        "unfiltered_path_not_ranked",
        "Not ranked: {path!r} follows the counts, and has seen those that it would be scored on. "
        "That flatters LOO and WAIC.",
        "A model class with drift= or nu_drift= is scored fairly.",
        path=path,
    )


def _columns(lfo: bool) -> list[str]:
    """Return the numeric columns of the comparison, in their order."""
    columns = ["aic", "bic", "elpd_waic", "se_waic", "elpd_loo", "se_loo"]
    if lfo:
        columns += ["elpd_lfo", "se_lfo"]
    return [*columns, *_CONTRASTS, "p_loo", "max_pareto_k"]


def _figures(scores: WaicAndLoo, criteria: Criteria, lfo: ELPDData | None) -> dict[str, float]:
    """Return the figures of a fit's row that do not depend on the other fits."""
    figures = {
        "aic": criteria.aic,
        "bic": criteria.bic,
        "elpd_waic": scores.waic.elpd,
        "se_waic": scores.waic.se,
        "elpd_loo": scores.loo.elpd,
        "se_loo": scores.loo.se,
        "p_loo": scores.loo.p,
        "max_pareto_k": float(np.fmax.reduce(scores.loo.pareto_k.to_numpy())),
    }
    if lfo is not None:
        figures |= {"elpd_lfo": lfo.elpd, "se_lfo": lfo.se}
    return figures


@one_blas_thread()
def _contrasts(results: Mapping[str, ELPDData]) -> pd.DataFrame:
    """Return each result's gap to the best, the gap's standard error, and its stacking weight."""
    # Stacking exponentiates the terms. A shift common to all models keeps them from underflowing.
    top = np.max([result.elpd_i for result in results.values()], axis=0)
    shifted = {
        str(position): replace(result, elpd_i=result.elpd_i - top)
        for position, result in enumerate(results.values())
    }
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # The optimiser's trial steps overshoot.
        table = arviz_stats.compare(shifted, round_to="none").loc[list(shifted)]
    columns = {
        # Negating would give the best a gap of -0.0.
        "elpd_diff": 0.0 - table["elpd_diff"].abs().to_numpy(float),
        "se_diff": table["dse"].to_numpy(float),
        "weight": table["weight"].to_numpy(float).clip(0, 1),
    }
    return pd.DataFrame(columns, index=list(results))


def paper_tables(counts: TableLike | dict[Hashable, TableLike]) -> dict[str, pd.DataFrame]:
    """Make Tables I to III of Hisakado, Hattori and Mori from maximum-likelihood fits.

    Parameters
    ----------
    counts : Series, DataFrame or dict of Series
        The series; those of a dictionary may cover different periods.

    Returns
    -------
    dict of pandas.DataFrame
        ``"I"``, the estimates of SE-NBD and Hawkes; ``"II"``, those of NBD; and ``"III"``, the
        three AICs. Each has a row for each series. The paper's M0/K0 is `omega`, and its v-bar is
        `steady_mean`. An infinite `beta` means no memory past one period.

    Warns
    -----
    ReliabilityWarning
        If a series was clearly under way before its first count. As in the paper, every history
        is empty, which lowers the nu of such a series.
    """
    if isinstance(counts, dict | pd.DataFrame):
        by_name = counts
    else:
        by_name = {getattr(counts, "name", None) or "counts": counts}
    names = list(by_name.keys())
    estimates, aics = {}, {}
    for model, columns in _PAPER_COLUMNS.items():
        models = {name: model(by_name[name], priors="uniform") for name in names}
        modes = [each.find_map() for each in models.values()]
        if model is SENBD:
            _warn_of_overlooked_pasts(models)
        estimates[model.title] = pd.DataFrame([mode.params[columns] for mode in modes], index=names)
        aics[model.title] = [mode.aic for mode in modes]
    unexcited = estimates.pop(NBD.title)
    return {
        "I": pd.concat(estimates, axis=1),
        "II": unexcited,
        "III": pd.DataFrame(aics, index=names),
    }


def _warn_of_overlooked_pasts(models: Mapping[Hashable, SeriesModel]) -> None:
    names = [str(name) for name, model in models.items() if model.spec.overlooks_past]
    if names:
        message = Message(
            "paper_overlooks_past",
            "The paper's empty history puts nu too low where a series was under way before its "
            "first count, as here: {series}.",
            "SENBD(counts, {history}) fits that past.",
            series=listing(names),
            history=argument("history", "ongoing"),
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
