"""The verdict on excitation. Its error rates are in `calibration`; these cases are clear-cut."""

import numpy as np
import pandas as pd
import pytest

import senbd_bayes as sb
from senbd_bayes.verdict import excitation as module
from senbd_bayes.verdict.excitation import Case, Estimate, series_sentence
from senbd_bayes.verdict.null_models import Baseline, Season
from senbd_bayes.verdict.weighing import NullModelScores, Weighing

pytestmark = [
    pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning"),
    pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning"),
]
MONTHS = pd.period_range("2001-01", periods=200, freq="M")


def fitted(counts, model=sb.SENBD, **options):
    return model(counts, **options).sample(
        100, tune=150, chains=2, random_seed=1, progressbar=False
    )


def steady_about(means):
    """Counts with no noise at all, which no seed can give a look of excitation."""
    return pd.Series(np.round(means), MONTHS)


def weighing(gain, steady_gain, best=Baseline("walk"), beside=Baseline()):  # noqa: B008
    scores = NullModelScores(best, 0.0, 0.0, 0.1), NullModelScores(beside, -9.0, gain, 0.123)
    return Weighing(gain, gain > 3, scores, best, 0.123, steady_gain)


def test_the_defaults_are_ambiguous_and_nu_is_not_hidden(sp_fits):
    fit = sp_fits["senbd"]
    evidence = sb.excitation(fit)
    nu = np.quantile(fit.idata["posterior"]["nu"], [0.5, 0.05, 0.95], method="inverted_cdf")
    row = evidence.table.loc["defaults"]
    assert evidence.verdict == row["verdict"] == "ambiguous"
    assert row[["nu", "nu_lower", "nu_upper"]].tolist() == nu.tolist()
    assert "nu = {:.3g} further events (90% interval {:.3g} to {:.3g})".format(*nu) in repr(
        evidence
    )
    for words in ("baseline is known to be steady", 'drift="walk"', "cannot tell contagion"):
        assert words in evidence.sentence
    assert row["gain"] == evidence.rivals["with_excitation"].max() < 3 < row["steady_gain"]


def test_excitation_is_found_but_not_proved():
    counts = sb.DiscreteProcess(M0=4, nu=0.6, decay=0.1, omega=1).simulate(800, random_seed=1)[0]
    evidence = sb.excitation(fitted(counts))
    assert evidence.verdict == "found"
    assert "no proof" in evidence.sentence and 'drift="reverting"' in evidence.sentence


def test_a_step_is_named_and_the_fits_own_terms_explain_it():
    after = (MONTHS >= "2009-05").astype(float)
    counts = steady_about(1000 + 1000 * after + 30 * (-1) ** np.arange(200))
    evidence = sb.excitation(fitted(counts))
    assert evidence.verdict == "ambiguous"
    assert "a covariate that turns from 0 to 1 at 2009-05" in evidence.sentence
    for options in ({"covariates": {"after": after}}, {"exposure": 1 + after}):
        evidence = sb.excitation(fitted(counts, **options))
        assert evidence.verdict == "not found"
        assert f"up to {evidence.table['nu_upper'].item():.3g} remains" in evidence.sentence


def test_a_step_is_caught_behind_a_drift():
    counts = steady_about(1000 + 1000 * (MONTHS >= "2009-05") + 30 * (-1) ** np.arange(200))
    evidence = sb.excitation(fitted(counts, drift=True))
    assert evidence.verdict == "ambiguous"
    assert "A drift cannot follow" in evidence.sentence and "1 at 2009-05" in evidence.sentence


@pytest.mark.parametrize(
    ("model", "priors", "words"),
    [
        (sb.NBD, None, "has no excitation"),
        (sb.SENBD, {"nu": 0.5}, "nu at 0.5"),
        (sb.SENBD, {"L0": 30}, "through L0"),
        (sb.SENBD, {"M0": 0}, "M0 at 0"),
    ],
)
def test_some_models_assume_the_answer(sp_counts, model, priors, words):
    evidence = sb.excitation(fitted(sp_counts, model, priors=priors, presample=1))
    assert evidence.verdict == "not tested"
    assert words in evidence.sentence and "assumes the answer" in evidence.sentence
    assert evidence.rivals.empty and evidence.table["gain"].isna().all()


def test_too_little_to_score_and_no_fit():
    fit = fitted([9, 0, 0, 0, 0, 0])
    evidence = sb.excitation(fit)
    assert evidence.verdict == "ambiguous" and evidence.sentence.startswith("Too few counts")
    with pytest.raises(ValueError, match="Expected a fit"):
        sb.excitation(fit.model)


def test_the_other_series_excitation_is_known(monkeypatch):
    table = pd.DataFrame(np.random.default_rng(0).poisson(8, (30, 2)), columns=["a", "b"])
    edges = [[True, True], [True, False]]
    fit = fitted(table, sb.MultiHawkes, priors={"decay": 0}, edges=edges, history="empty")
    calls = []

    def spy(counts, **given):
        calls.append((counts, given["known"]))
        return weighing(1.0, 9.0)

    monkeypatch.setattr(module, "weigh_excitation", spy)
    evidence = sb.excitation(fit)
    ((counts, known),) = calls
    link = fit.idata["posterior"]["branching"].sel(target="a", source="b").to_numpy().ravel()
    np.testing.assert_array_equal(counts, table["a"])
    np.testing.assert_allclose(known, link[::2].mean() * table["b"].shift(fill_value=0))
    assert evidence.table["verdict"].to_dict() == {"a": "ambiguous", "b": "not tested"}
    assert "ambiguous in 1 ('a') and not tested in 1 ('b')" in evidence.sentence


@pytest.mark.parametrize(
    ("best", "own", "overall"),
    [
        ((9.0, 0.0), "found", "found"),
        ((3.5, 9.0), "found", "ambiguous"),
        ((0.0, 9.0), "ambiguous", "ambiguous"),
        ((0.0, 3.5), "ambiguous", "not found"),
    ],
)
def test_the_best_of_several_series_pays_for_being_chosen(monkeypatch, best, own, overall):
    table = pd.DataFrame(np.random.default_rng(0).poisson(8, (20, 3)), columns=list("abc"))
    results = iter([weighing(0.0, 0.0), weighing(*best), weighing(0.0, 0.0)])
    monkeypatch.setattr(module, "weigh_excitation", lambda *_, **__: next(results))
    evidence = sb.excitation(fitted(table, sb.MultiHawkes))
    assert (evidence.table.loc["b", "verdict"], evidence.verdict) == (own, overall)
    assert "strongest for 'b'" in evidence.sentence
    assert ("it could be chance" in evidence.sentence) == (own != overall)


@pytest.mark.parametrize(
    ("baseline", "words"),
    [
        (Baseline("trend"), "use drift=True."),
        (Baseline("walk", episode=(12, 23)), "wanders from 2002-01 to 2002-12"),
        (Baseline(jumps=(24, 12)), "from 0 to 1 at each of 2002-01 and 2003-01."),
        (Baseline(seasons=(Season(26.02, 3),)), "use season=26 with harmonics=3."),
        (Baseline("smooth", seasons=(Season(7, 1), Season(30, 1))), "True and season=[7, 30]."),
        (Baseline(seasons=(Season(150, 1),)), "moves in a slow wave"),
    ],
)
def test_each_null_model_comes_with_its_argument(baseline, words):
    def sentence(verdict, result):
        return series_sentence(verdict, Case(result, Estimate(0.7, 0.6, 0.8), MONTHS))

    ambiguous = sentence("ambiguous", weighing(1.0, 9.0, baseline))
    found = sentence("found", weighing(9.0, 9.0, beside=baseline))
    assert words in ambiguous
    assert words.removeprefix("use ") in found and "may be too high" in found
    for text in (ambiguous, found):
        assert "nu = 0.7 " in text and "season=150" not in text and text.isascii()


@pytest.mark.parametrize(
    ("baseline", "flags"),
    [
        (Baseline("trend"), "--drift smooth"),
        (
            Baseline("walk", seasons=(Season(26, 3),)),
            "--drift walk and --season 26 with --harmonics 3",
        ),
        (Baseline(seasons=(Season(7, 1), Season(30, 1))), "--season 7 --season 30"),
    ],
)
def test_the_command_words_the_arguments_as_flags(baseline, flags):
    nu = Estimate(0.7, 0.6, 0.8)
    ambiguous = Case(weighing(1.0, 9.0, baseline), nu, MONTHS, binned=True)
    found = Case(weighing(9.0, 9.0, beside=baseline), nu, MONTHS)
    assert f"use {flags}." in series_sentence("ambiguous", ambiguous).for_command
    for words in (f"fit it with {flags}.", "--drift reverting"):
        assert words in series_sentence("found", found).for_command
