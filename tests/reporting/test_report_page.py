import base64
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from pages import Page

import senbd_bayes as sb
from senbd_bayes.reporting.page import findings, write_report


@pytest.fixture(scope="module")
def page(sp_analysis, tmp_path_factory):
    return Page(write_report(sp_analysis, tmp_path_factory.mktemp("report") / "a.html"))


def test_the_page_holds_the_findings_and_the_numbers(page, sp_analysis):
    fit = sp_analysis.fits["senbd"]
    for finding in findings(sp_analysis).values():
        assert str(finding) in page.text
    assert (
        f"nu {fit.model.find_map().params['nu']:.3g} {np.median(fit.draws.derived['nu']):.3g}"
        in page.text
    )
    assert "beta on a bound" in page.text
    assert f"{sp_analysis.comparison.loc['hawkes', 'aic']:,.1f}" in page.text
    forecast = sb.forecast(sp_analysis.fits, 5, random_seed=1)
    for name, tail in forecast.risk_by_model().iterrows():
        assert f"{name} {tail['weight']:.0%} {tail['value_at_risk']:,.0f}" in page.text
    assert "2025 {:.3g} {:.0f} {:.0f} to {:.0f}".format(*forecast.summary().iloc[-1]) in page.text
    assert f"99% {forecast.risk().loc[0.99, 'value_at_risk']:,.0f}" in page.text
    assert " ".join(repr(fit.model).split()) in page.text
    assert "random_seed=1" in page.text
    assert f"senbd_bayes {sb.__version__}" in page.text


def test_the_page_can_request_nothing(page):
    (policy,) = [tag["content"] for tag in page.all("meta") if "http-equiv" in tag]
    assert policy.startswith("default-src 'none'; img-src data:;")
    links = [v for _, tag in page.tags for k, v in tag.items() if k in ("src", "srcset", "href")]
    assert all(link.startswith("data:") for link in links)
    assert not page.all("script")
    assert "url(" not in page.text
    assert len(page.all("img")) == 11
    assert all(len(image["alt"]) > 20 for image in page.all("img"))


def test_a_loaded_fit_gives_the_same_bytes_under_any_style(weekly_fit, tmp_path):
    first = sb.report(weekly_fit, str(tmp_path / "first.html"))
    weekly_fit.save(tmp_path / "fit.nc")
    with matplotlib.rc_context({"font.size": 30, "axes.facecolor": "black"}):
        second = sb.report(sb.load(tmp_path / "fit.nc"), tmp_path / "second.html")
        assert matplotlib.rcParams["font.size"] == 30
    assert first.read_bytes() == second.read_bytes()
    assert not pyplot.get_fignums()
    assert "_<i>$\\x$ 東京: 60 periods from 2021-01-04" in Page(first).text


def test_a_network_is_reported_and_names_stay_text(network_analysis, tmp_path):
    title = "</title><script>{{ 1 + 1 }}</script>"
    page = Page(write_report(network_analysis, tmp_path / "a.html", title=title))
    assert page.text.count(title) == 2
    assert not page.all("script") + page.all("b")
    assert "branching[<b>, _lead]" in page.text
    assert "branching[_lead, <b>]" not in page.text
    total = sb.forecast(network_analysis.fits["network"], 5, random_seed=1).total()
    median = np.quantile(total, 0.5, method="inverted_cdf")
    assert f"median total of {median} events" in page.text
    (heat_map,) = [image for image in page.all("img") if image["alt"].startswith("Heat map")]
    svg = ElementTree.fromstring(base64.b64decode(heat_map["src"].partition(",")[2]))
    assert {"_lead", "$\\x$", "<b>"} <= set(svg.itertext())


def test_the_forecast_waits_for_future_exposure(quick_fit, quick_analysis, sp_counts, tmp_path):
    fit = quick_fit(sb.NBD, sp_counts, exposure=np.linspace(1, 5, 40))
    analysis, path = quick_analysis({"grown": fit}), tmp_path / "a.html"
    assert "“grown” needs the future exposure" in Page(write_report(analysis, path)).text
    page = Page(write_report(replace(analysis, horizon=2, future={"exposure": [5, 6]}), path))
    assert "Over the next 2 periods" in page.text


def test_a_model_that_lacks_its_future_is_left_out_of_the_mixture(
    quick_fit, quick_analysis, sp_counts, sp_fits
):
    grown = quick_fit(sb.NBD, sp_counts, exposure=np.linspace(100, 500, 40))
    analysis = quick_analysis({"grown": grown, "senbd": sp_fits["senbd"], "nbd": sp_fits["nbd"]})
    assert set(analysis.outlook.ahead.models) == {"senbd", "nbd"}
    assert "“grown” needs the future exposure" in findings(analysis)["risk"].detail
    pooled = replace(analysis, horizon=1, future={"at_risk": 500})
    found, value = findings(pooled)["risk"], pooled.outlook.ahead.risk(0.99).iloc[0, 0]
    assert len(pooled.outlook.ahead.models) == 3
    assert f"the next period is {value}, or {value / 500:.1%} of the pool" in found.headline
    assert "held at its last size, 500" in found.detail


def test_a_doubtful_tail_says_so_in_its_headline(sp_analysis, sp_fits):
    idata = sp_fits["senbd"].idata.copy(deep=True)
    idata["posterior"]["nu"].values[:] = 2.0
    fits = sp_analysis.fits | {"senbd": sb.Fit(sp_fits["senbd"].model, idata)}
    table = sp_analysis.comparison.assign(weight=1 / 3)
    found = findings(replace(sp_analysis, fits=fits, comparison=table))["risk"]
    assert found.caution and "not steady" in found.headline and "-fold" in found.headline
    calm = replace(sp_analysis, fits={"nbd": fits["nbd"]}, comparison=table.loc[["nbd"]])
    assert "but" not in findings(calm)["risk"].headline


def test_sections_come_with_their_subject(page, moving_fit, quick_analysis, tmp_path):
    assert "Who excites whom" not in page.text and "Each series " not in page.text
    assert "defaults ambiguous" in page.text
    analysis, path = quick_analysis({"moving": moving_fit}), tmp_path / "a.html"
    moving = Page(write_report(analysis, path))
    assert "needs the future nu_covariates" in moving.text
    assert any("branching ratio over time" in image["alt"] for image in moving.all("img"))
    sb.report(moving_fit, path, horizon=2, nu_covariates={"rain": [0, 1]})
    assert "Over the next 2 periods" in Page(path).text


def test_what_a_fit_lacks_is_not_made_up(sp_analysis, tmp_path):
    fit = sp_analysis.fits["senbd"]
    bare = replace(
        sp_analysis,
        fits={"senbd": sb.Fit(fit.model, fit.idata.drop_nodes("log_prior"))},
        comparison=sp_analysis.comparison.iloc[:1].assign(aic=np.nan, bic=np.nan),
    )
    text = Page(write_report(bare, tmp_path / "a.html")).text
    assert "no log_prior group" in text and "flat prior" not in text
    assert "– – " in text and " nan " not in text


def test_bad_input_leaves_the_old_page(sp_fits, sp_analysis, weekly_fit, tmp_path):
    path, fit = tmp_path / "a.html", sp_fits["senbd"]
    path.write_text("old")
    for fits, options, message in (
        ({}, {}, "needs a fit"),
        (fit.model, {}, "needs a fit"),
        (fit, {"horizon": 0}, "horizon"),
        ({"a": fit, "b": weekly_fit}, {}, "different data"),
    ):
        with pytest.raises(ValueError, match=message):
            sb.report(fits, path, **options)
    with pytest.raises(ValueError, match="fitted without exposure"):
        write_report(replace(sp_analysis, future={"exposure": 1}), path)
    with pytest.raises(ValueError, match="folder that exists"):
        sb.report(fit, tmp_path / "absent" / "a.html")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
