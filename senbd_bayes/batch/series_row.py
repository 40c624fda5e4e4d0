"""One series' fit, boiled down to a row: the work that `fit_many` hands to each task."""

import hashlib
import threading
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from senbd_bayes.data.covariates import coefficient_names_of
from senbd_bayes.data.notices import collect_notices
from senbd_bayes.evaluation.comparison import criteria_doubts
from senbd_bayes.evaluation.criteria import waic_and_loo
from senbd_bayes.evaluation.excitation import excitation
from senbd_bayes.fits.fit import Fit
from senbd_bayes.inference.sampling import Sample, checked_options
from senbd_bayes.models.posterior import sampled_groups
from senbd_bayes.models.single import SeriesModel
from senbd_bayes.process.arguments import check_count
from senbd_bayes.process.cores import one_blas_thread

type Row = dict[str, Any]

# ArviZ and pandas swap the process's warning filters as they work, and threads that do so at once
# can leave the wrong ones behind. That work holds the GIL anyway; sampling runs outside the lock.
FILTER_LOCK = threading.RLock()


@dataclass(frozen=True, eq=False)
class Job:
    """A series, or the error from reading it, with all that its fit needs."""

    name: Hashable
    counts: Any
    model: type[SeriesModel]
    options: Mapping[str, Any]
    sampler: Mapping[str, Any]
    seed: int
    excitation: bool


def series_seed(seed: int, name: Hashable) -> int:
    """Return a series' own seed. Python's `hash` would differ from one process to the next."""
    parts = name if isinstance(name, tuple) else (name,)
    text = "\0".join(map(str, (seed, *parts))).encode(errors="backslashreplace")
    return int.from_bytes(hashlib.sha256(text).digest()[:4])


def fit_row(job: Job) -> Row:
    """Return the job's row; whatever goes wrong becomes its `error`."""
    if isinstance(job.counts, Exception):
        return error_row(str(job.counts))
    try:
        return _fit(job)
    except ValueError as error:
        return error_row(str(error))
    except Exception as error:
        return error_row(f"{type(error).__name__}: {error}")


def error_row(message: str) -> Row:
    """Return the row of a series that has no fit."""
    return {"warnings": "", "error": " ".join(message.split())}


def rehearse(
    model: Any, options: Mapping[str, Any], sampler: Mapping[str, Any], excitation: bool
) -> list[str]:
    """Fit a made-up series, and return the columns of a row.

    This compiles the loops and the model before any worker needs them, and raises at once on a
    setting that would otherwise fail in every row.
    """
    if not (isinstance(model, type) and issubclass(model, SeriesModel)):
        raise ValueError(
            f"model must be one of the classes SENBD, Hawkes, NBD and NBINGARCH, not {model!r}."
        )
    checked_options(sampler)
    check_count("presample", options.get("presample", 0), minimum=0)
    rng = np.random.default_rng(0)
    # With M0 at 0 a count needs an earlier one within the kernel's reach, so none is zero.
    presample = np.size(options.get("kernel", ""))
    counts = 1 + rng.negative_binomial(4, 0.4, 60 + presample)
    exposure = None if options.get("exposure") is None else rng.uniform(1, 2, counts.size)
    options = {**options, "presample": presample, "exposure": exposure}
    for key in ("covariates", "nu_covariates"):
        if options.get(key) is not None:
            names = coefficient_names_of(options[key])
            options[key] = {name: rng.normal(size=counts.size) for name in names}
    brief = {**sampler, "draws": 50, "tune": 50, "chains": 1}
    return list(_fit(Job("counts", counts, model, options, brief, 0, excitation)))


@one_blas_thread()
def _fit(job: Job) -> Row:
    # `sample` would issue warnings, and catching those is not safe among threads.
    seed = series_seed(job.seed, job.name)
    with FILTER_LOCK, collect_notices() as notices:
        model = job.model(job.counts, **job.options)
    sample = model.definition.sample(seed, {**job.sampler, "cores": 1})
    with FILTER_LOCK:
        return _summarise(model, sample, seed, notices, job.excitation)


def _verdict(fit: Fit) -> Row:
    evidence = excitation(fit)
    return {
        "excitation": evidence.verdict,
        "excitation_gain": float(evidence.table["gain"].iloc[0]),
        "excitation_sentence": evidence.sentence,
    }


def _summarise(
    model: SeriesModel, sample: Sample, seed: int, notices: list[str], weigh: bool
) -> Row:
    recipe = model.definition
    fit = Fit(model, xr.DataTree.from_dict(sampled_groups(recipe, sample)))
    draws, criteria, diagnostics = fit.draws, recipe.criteria(), fit.diagnostics
    named = draws.named | {"nu": draws.nu}
    medians = recipe.entries({name: np.median(rows, axis=0) for name, rows in named.items()})
    if recipe.kernel and recipe.requested_history != "empty":
        # Each series has its own history, and all rows the same columns.
        medians["past"] = medians.pop("past", recipe.past.settled)
    lower, upper = np.quantile(draws.nu, [0.05, 0.95]).tolist()
    scores = waic_and_loo(draws, quick=True)
    doubts = [*notices, *recipe.doubts(), *criteria_doubts(fit, scores, criteria)]
    return {
        "periods": len(recipe.record.index),
        "nu": medians.pop("nu"),
        "nu_lower": lower,
        "nu_upper": upper,
        "prob_steady": fit.prob_steady,
        "steadiness_caveat": draws.steadiness_caveat,
        **(_verdict(fit) if weigh else {}),
        **medians,
        "aic": float(criteria.aic),
        "bic": float(criteria.bic),
        "elpd_waic": scores["waic"].elpd,
        "elpd_loo": scores["loo"].elpd,
        "r_hat": diagnostics.r_hat,
        "ess_bulk": diagnostics.ess_bulk,
        "ess_tail": diagnostics.ess_tail,
        "divergences": diagnostics.divergences,
        "series_seed": seed,
        "warnings": " ".join(doubts),
        "error": "",
    }
