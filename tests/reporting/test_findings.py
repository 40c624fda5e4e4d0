import subprocess
import sys
import warnings
from dataclasses import replace

import arviz_stats
import numpy as np
import pandas as pd
import pytest

import senbd_bayes as sb
from senbd_bayes.errors import Message, argument, for_command
from senbd_bayes.reporting.analysis import featured, power_scaling
from senbd_bayes.reporting.estimates import parameter_table
from senbd_bayes.reporting.page import findings
from senbd_bayes.reporting.parts import in_greek, paragraph


def quantiles(fit):
    levels = [0.5, 0.05, 0.95]
    return np.quantile(fit.idata["posterior"]["nu"], levels, method="inverted_cdf")


def test_the_findings_on_the_defaults(sp_analysis, sp_fits):
    found, fit = findings(sp_analysis), sp_fits["senbd"]
    gap, error = sp_analysis.comparison.loc["nbd", ["elpd_diff", "se_diff"]]
    assert found["ranking"].headline.startswith("“senbd” predicts best")
    assert f"“nbd” by {-gap:.3g} in log score, with a standard error of {error:.3g}" in str(
        found["ranking"]
    )
    assert next(iter(found)) == "excitation" and found["excitation"].caution
    assert "cannot tell self-excitation from a moving baseline" in found["excitation"].headline
    words = "ν = {:.3g} further events (90% interval {:.3g} to {:.3g})"
    assert words.format(*quantiles(fit)) in found["excitation"].detail
    assert "if the baseline is known to be steady" in found["excitation"].detail
    assert f"P(ν < 1) = {fit.prob_steady:.2f}" in found["stability"].detail
    assert found["sampling"].headline == "The sampling can be trusted."
    assert found["checks"].headline == "“senbd” passes all 5 checks."
    assert "overdispersion" in found["checks"].detail.partition("“hawkes” fails on")[2]
    assert "no memory past one period" in found["limits"].detail


@pytest.mark.parametrize(
    ("gap", "error", "words", "caution"),
    [
        (1, 2, "within its standard error", True),
        (3, 2, "but not twice that", False),
        (9, 2, "exceeds twice", False),
        (1, 0.1, "makes little difference", False),
    ],
)
def test_the_margin_is_judged_by_its_error(sp_analysis, gap, error, words, caution):
    table = sp_analysis.comparison.copy()
    table.loc["nbd", ["elpd_diff", "se_diff"]] = -gap, error
    found = findings(replace(sp_analysis, comparison=table))["ranking"]
    assert words in found.detail
    assert found.caution is caution


@pytest.mark.parametrize(
    ("note", "doubted"),
    [
        (Message("loo_unreliable", "In any words."), True),
        (Message("waic_unreliable", "LOO is unreliable."), False),
    ],
)
def test_a_doubtful_score_is_known_by_its_code(sp_analysis, note, doubted):
    table = sp_analysis.comparison.copy()
    table.attrs["warnings"] = {"senbd": [], "hawkes": [], "nbd": [note]}
    detail = findings(replace(sp_analysis, comparison=table))["ranking"].detail
    assert ("only approximate for “nbd”" in detail) is doubted


def test_advice_in_a_finding_keeps_the_commands_wording():
    advice = Message("moves", "The nu of 'nu' moves.", "Use {it}.", it=argument("nu_drift", "walk"))
    detail = paragraph(["First.", in_greek(advice)])
    assert detail == "First. The ν of 'nu' moves. Use nu_drift=\"walk\"."
    assert for_command(detail) == "First. The ν of 'nu' moves. Use --nu-drift walk."


def test_a_close_second_gets_its_nu_quoted(sp_analysis, sp_fits):
    table = sp_analysis.comparison.assign(se_diff=1000.0)
    found = findings(replace(sp_analysis, comparison=table))["excitation"]
    median = quantiles(sp_fits["hawkes"])[0]
    assert f"“hawkes”, which may predict as well, gives ν = {median:.3g}" in found.detail


def test_no_excitation_is_said_plainly(quick_fit, quick_analysis):
    # A high count always comes before a low one, so nu is most likely at zero.
    counts = np.random.default_rng(0).poisson(np.tile([15, 3], 30))
    counts[0] = 9  # With a past, a long memory could stand for the baseline, whatever nu is.
    fits = {"senbd": quick_fit(sb.SENBD, counts), "nbd": quick_fit(sb.NBD, counts)}
    analysis = quick_analysis(fits)
    found = findings(analysis)
    assert found["ranking"].headline.startswith("“nbd” predicts best")
    assert found["excitation"].headline == "The data shows no self-excitation."
    assert f"up to {quantiles(fits['senbd'])[2]:.3g} remains possible" in found["excitation"].detail
    assert found["checks"].caution
    assert "the model has too much persistence" in found["checks"].detail
    rows = parameter_table(fits["senbd"], analysis.estimates["senbd"]).rows
    assert {row[0]: row[1] for row in rows}["decay"] == "not estimated"


def test_a_poisson_claim_is_put_in_doubt(sp_fits, quick_analysis):
    found = findings(quick_analysis({name: sp_fits[name] for name in ("hawkes", "nbd")}))
    assert found["excitation"].caution
    assert "overdispersion can pass for excitation" in found["excitation"].detail
    assert "“nbd”, which has no excitation, predicts better" in found["excitation"].detail


@pytest.mark.parametrize(
    ("model", "priors", "words"),
    [
        ("NBD", None, "The model has no excitation"),
        ("SENBD", {"nu": 0.5}, "fixes the branching ratio ν at 0.5"),
        ("SENBD", {"L0": 30}, "through L0"),
    ],
)
def test_no_verdict_without_a_free_nu(quick_fit, quick_analysis, sp_counts, model, priors, words):
    fit = quick_fit(getattr(sb, model), sp_counts, priors=priors)
    found = findings(quick_analysis({"only": fit}))
    assert found["ranking"].headline == "Only one model was fitted, “only”."
    assert found["excitation"].headline == "Self-excitation was not tested."
    assert words in found["excitation"].detail


def test_bad_sampling_is_flagged(quick_fit, quick_analysis, sp_counts):
    found = findings(quick_analysis({"few": quick_fit(sb.SENBD, sp_counts, 40)}))["sampling"]
    assert found.caution
    assert found.headline == "The sampling of “few” is doubtful."
    assert "effective sample size is only" in found.detail


def test_exploded_replicates_are_reported(sp_analysis):
    checks = {name: replace(check, exploded=7) for name, check in sp_analysis.checks.items()}
    found = findings(replace(sp_analysis, checks=checks))["checks"]
    assert found.caution
    assert "7 of 100 replicates exploded" in found.detail


def test_uniform_priors_and_an_infinite_beta(quick_fit, quick_analysis, sp_counts):
    fit = quick_fit(sb.SENBD, sp_counts, priors="uniform")
    analysis = quick_analysis({"paper": fit})
    assert analysis.sensitivity is None
    detail = findings(analysis)["limits"].detail
    assert "depends on the box" in detail
    assert "Power-scaling a flat prior" in detail
    rows = {row[0]: row for row in parameter_table(fit, analysis.estimates["paper"]).rows}
    assert rows["beta"][1:3] == ["on a bound", "over 7"]
    assert rows["nu"][1] == f"{fit.model.find_map().params['nu']:.3g}"


def test_a_moving_nu_is_judged_at_the_end(moving_fit, quick_analysis):
    found = findings(quick_analysis({"a": moving_fit}))
    last = moving_fit.idata["posterior"]["nu_t"].isel(time=-1)
    assert "steady now" in found["stability"].headline
    assert f"79, ν = {np.quantile(last, 0.5, method='inverted_cdf'):.3g} (" in str(
        found["stability"]
    )
    assert "reports come late" in found["stability"].detail
    assert "on average over the periods" in found["excitation"].detail


def test_the_verdict_is_of_a_fit_that_can_give_one(sp_fits, quick_fit, sp_counts):
    fixed = quick_fit(sb.SENBD, sp_counts, priors={"nu": 0.7})
    ranked = {"nbd": sp_fits["nbd"], "fixed": fixed, "hawkes": sp_fits["hawkes"]}
    assert featured(ranked) == "hawkes"
    del ranked["hawkes"]
    assert featured(ranked) == "fixed"


def test_unlinked_series_have_no_driver(quick_fit, quick_analysis):
    counts = np.random.default_rng(0).poisson(np.tile([[15, 15], [3, 3]], (30, 1)))
    fit = quick_fit(sb.MultiSENBD, pd.DataFrame(counts, columns=["a", "b"]))
    assert findings(quick_analysis({"a": fit}))["drivers"].headline.startswith("No series clearly")


def test_missing_counts_are_reported(weekly_fit, quick_analysis):
    assert "3 counts are missing" in findings(quick_analysis({"a": weekly_fit}))["limits"].detail


def test_the_driver_of_a_network_is_named(network_analysis, network_fit):
    found = findings(network_analysis)["drivers"]
    assert found.headline == "“_lead” drives the others most."
    assert f"followed by {network_fit.drivers().loc['_lead', 'direct']:.3g} in" in found.detail


@pytest.mark.parametrize(("failures", "caution"), [(1, False), (6, True)])
def test_some_of_many_checks_fail_by_chance(network_analysis, failures, caution):
    check = network_analysis.checks["network"]
    check = replace(check, table=check.table.assign(passed=np.arange(15) >= failures))
    found = findings(replace(network_analysis, checks={"network": check}))["checks"]
    assert found.headline == f"“network” fails {failures} of 15 checks."
    assert found.caution is caution
    assert ("no more than chance" in found.detail) is not caution


def test_sensitivity_is_arvizs_and_needs_no_stored_terms(sp_fits):
    fit = sp_fits["senbd"]
    table = power_scaling(sb.Fit(fit.model, fit.idata.drop_nodes("log_likelihood")))
    for group in table:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            expected = arviz_stats.psense(fit.idata, group=group)
        np.testing.assert_allclose(table[group], [expected[n] for n in table.index], rtol=1e-4)


def test_the_analysis_needs_no_matplotlib_and_the_page_no_pymc():
    code = (
        "import sys, senbd_bayes.reporting.analysis, senbd_bayes.cli.analysis;"
        "assert 'matplotlib' not in sys.modules;"
        "import senbd_bayes.reporting.page;"
        "assert not {'pymc', 'matplotlib.pyplot'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_short_series_cannot_rule_excitation_out(quick_fit, quick_analysis):
    fit = quick_fit(sb.SENBD, [3, 5, 2, 4, 6, 3, 4, 2])
    found = findings(quick_analysis({"senbd": fit}))["excitation"]
    assert found.headline.endswith("no self-excitation, but cannot rule it out.") and found.caution
