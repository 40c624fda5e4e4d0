"""Tables of every criterion for several fits of the same counts, and the paper's own tables."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, cast

import arviz_stats
import numpy as np
import pandas as pd
from arviz_stats.utils import ELPDData

from senbd_bayes.aliases import Seed
from senbd_bayes.core.threads import one_blas_thread
from senbd_bayes.errors import DataError, ReliabilityWarning, listing
from senbd_bayes.evaluation import refits
from senbd_bayes.evaluation.criteria import MAX_TERM_VARIANCE, Waic, waic_and_loo
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.spec import Criteria
from senbd_bayes.models.series import NBD, SENBD, Hawkes, SeriesModel

_NOT_RANKED = (
    "Not ranked: {!r} follows the counts, and has seen those that it would be scored on. That "
    "flatters LOO and WAIC. A model class with drift= or nu_drift= is scored fairly."
)
_FILTERED = "Paths are filtered: they predict each count from earlier counts alone."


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
        row's figures are doubtful. A path of the baseline or nu is integrated out by a filter,
        which has seen earlier counts alone; ``attrs["filtered"]`` names those fits.
        A path in your own PyMC model cannot be, so that fit comes last, with no scores or weight.

    Raises
    ------
    DataError
        If the fits do not score the same counts.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError('compare needs a dictionary of fits by name, such as {"senbd": fit}.')
    check_same_data(fits)
    rows: dict[str, dict[str, object]] = {}
    ranking = {}
    for name, fit in fits.items():
        if path := fit.draws.spec.unfiltered_path(fit.idata):
            rows[name] = dict.fromkeys(
                ["aic", "bic", *_scores(lfo), "p_loo", "max_pareto_k"], np.nan
            )
            rows[name]["warnings"] = _NOT_RANKED.format(path)
            continue
        results, criteria = waic_and_loo(fit.draws), fit.draws.spec.criteria()
        if lfo:
            results["lfo"] = refits.lfo(
                fit, min_observations, random_seed=random_seed, progressbar=progressbar
            )
        ranking[name] = results["lfo" if lfo else "loo"]
        rows[name] = {"aic": criteria.aic, "bic": criteria.bic}
        for kind, result in results.items():
            rows[name] |= {f"elpd_{kind}": result.elpd, f"se_{kind}": result.se}
        doubts = criteria_doubts(fit, results, criteria)
        rows[name] |= {
            "p_loo": results["loo"].p,
            "max_pareto_k": float(np.fmax.reduce(results["loo"].pareto_k.to_numpy())),
            "warnings": " ".join(doubts + [_FILTERED] * bool(fit.draws.spec.paths)),
        }
    criterion = "elpd_lfo" if lfo else "elpd_loo"
    table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="model"))
    contrasts = pd.DataFrame(_contrasts(ranking), index=list(ranking)).reindex(table.index)
    for column, values in contrasts.fillna({"weight": 0.0} if ranking else {}).items():
        table.insert(table.columns.get_loc("p_loo"), column, values)
    table.insert(table.columns.get_loc("warnings"), "dse", table["se_diff"])
    table = table.sort_values(criterion, ascending=False, kind="stable")
    table.attrs["filtered"] = [name for name, fit in fits.items() if fit.draws.spec.paths]
    table.columns.name = f"ranked by {criterion}" + ", paths filtered" * bool(
        table.attrs["filtered"]
    )
    table.attrs["ranked_by"] = criterion
    return table


def _scores(lfo: bool) -> list[str]:
    return [f"{part}_{kind}" for kind in ["waic", "loo", *["lfo"] * lfo] for part in ("elpd", "se")]


def check_same_data(fits: Mapping[str, Fit]) -> None:
    """Refuse fits that do not score the same data in the same way."""
    if reason := why_unranked(fits):
        raise DataError(reason)


def why_unranked(fits: Mapping[str, Fit]) -> str:
    """Refuse fits of different data. If they only read it differently, return the reason."""
    (first_name, first), *others = ((name, draws_of(fit).spec) for name, fit in fits.items())
    for name, spec in others:
        if reason := first.difference_from(spec):
            raise DataError(f"{first_name!r} and {name!r} are fits of different data: {reason}.")
    for name, spec in others:
        if reason := first.mismatch_with(spec):
            return f"{first_name!r} and {name!r} cannot be compared: {reason}."
    return ""


def compare_or_list(fits: Mapping[str, Fit], lfo: bool = False, **options: Any) -> pd.DataFrame:
    """Do as `compare` does; but list fits that it cannot rank, with no figures and the reason."""
    if not (reason := why_unranked(fits)):
        return compare(fits, lfo, **options).drop(columns="dse")  # Only ArviZ reads that.
    columns = dict.fromkeys(["elpd_diff", "se_diff", "weight"], np.nan) | {"warnings": ""}
    table = pd.DataFrame(columns, index=pd.Index(list(fits), name="model"))
    table.attrs = {"ranked_by": None, "unranked": reason}
    return table


@one_blas_thread()
def _contrasts(results: dict[str, ELPDData]) -> dict[str, np.ndarray]:
    """Return the differences from the best result, their standard errors and ArviZ's weights."""
    if not results:
        return dict.fromkeys(["elpd_diff", "se_diff", "weight"], np.empty(0))
    # Stacking exponentiates the terms. A shift common to all models keeps them from underflowing.
    top = np.max([result.elpd_i for result in results.values()], axis=0)
    shifted = {
        str(k): replace(result, elpd_i=result.elpd_i - top)
        for k, result in enumerate(results.values())
    }
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # The optimiser's trial steps overshoot.
        table = arviz_stats.compare(shifted, round_to="none").loc[list(shifted)]
    return {
        "elpd_diff": 0.0 - table["elpd_diff"].abs().to_numpy(float),
        "se_diff": table["dse"].to_numpy(float),
        "weight": table["weight"].to_numpy(float).clip(0, 1),
    }


def criteria_doubts(fit: Fit, results: Mapping[str, ELPDData], criteria: Criteria) -> list[str]:
    """Return a sentence for each reason to doubt a fit's criteria."""
    doubts = list(fit.diagnostics.problems)
    # A fitted past follows the first count, so that one term is nearly always doubtful.
    judged = slice(1 if "past" in fit.draws.spec.estimated else 0, None)
    psis = results["loo"]
    if count := int((psis.pareto_k[judged] > psis.good_k).sum()):
        periods = "1 period" if count == 1 else f"{count} periods"
        doubts.append(f"LOO is unreliable: Pareto k is above {psis.good_k:.2g} in {periods}.")
    if cast(Waic, results["waic"]).is_doubtful(judged):
        doubts.append(f"WAIC is unreliable: a term's variance is above {MAX_TERM_VARIANCE}.")
    if "lfo" in results and results["lfo"].warning:
        doubts.append("LFO is unreliable: some refits sampled badly.")
    return doubts + [criteria.note] * bool(criteria.note)


_COLUMNS = {
    SENBD: ["K0", "L0", "omega", "beta", "steady_mean", "nu"],
    Hawkes: ["M0", "L0", "beta", "steady_mean", "nu"],
    NBD: ["K0", "omega", "steady_mean"],
}


def _warn_of_pasts(models: dict[Hashable, SeriesModel]) -> None:
    if names := [str(name) for name, model in models.items() if model.spec.overlooks_past]:
        warnings.warn(
            "The paper's empty history puts nu too low where a series was under way before its "
            f"first count, as here: {listing(names)}. "
            'SENBD(counts, history="ongoing") fits that past.',
            ReliabilityWarning,
            stacklevel=3,
        )


def paper_tables(counts: Any) -> dict[str, pd.DataFrame]:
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
    if not isinstance(counts, dict | pd.DataFrame):
        counts = {getattr(counts, "name", None) or "counts": counts}
    names = list(counts.keys())
    estimates, criteria = {}, {}
    for model, columns in _COLUMNS.items():
        models = {name: model(counts[name], priors="uniform") for name in names}
        modes = [each.find_map() for each in models.values()]
        if model is SENBD:
            _warn_of_pasts(models)
        estimates[model.title] = pd.DataFrame([mode.params[columns] for mode in modes], index=names)
        criteria[model.title] = [mode.aic for mode in modes]
    unexcited = estimates.pop(NBD.title)
    return {
        "I": pd.concat(estimates, axis=1),
        "II": unexcited,
        "III": pd.DataFrame(criteria, index=names),
    }
