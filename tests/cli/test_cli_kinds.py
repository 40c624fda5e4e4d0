"""The urn, event times and panels, from the command through to their reports."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pages import Page

import senbd_bayes as sb
from calibration.panels import simulate

QUICK = "--draws 100 --tune 150 --chains 2 --seed 1"
POOLED = "sp_defaults --count speculative_grade --at-risk speculative_issuers"
COAL = "coal_disasters --start 1851 --end 1963"


def test_the_demo_gives_a_credit_analyst_the_first_screen(senbd):
    makefile = (Path(__file__).parents[2] / "Makefile").read_text().replace("\\\n", " ")
    line = re.search(r"demo: .*\n\t\S*senbd (.*)", makefile)[1]
    screen = " ".join(senbd(line).split())
    value, share = re.search(r"the next period is (\d+), or ([\d.]+)% of the pool", screen).groups()
    assert 280 < int(value) < 450 and float(share) == round(int(value) / 32.74, 1)
    assert "held at its last size, 3,274" in screen
    assert screen.index("Excitation") < screen.index("AIC") < screen.index("value-at-risk")
    page = Page(Path(shlex.split(line)[-1])).text
    findings = page[: page.index("The data and the fit")]
    for words in (f"is {value}, or {share}%", "WAIC", "AIC", "“Urn”", "default correlation"):
        assert words in findings


def test_a_saved_urn_forecasts_within_its_pool(senbd):
    assert "Urn model" in senbd(f"fit {POOLED} -o urn.nc --no-check {QUICK}")
    senbd(f"fit {POOLED} --model senbd -o senbd.nc --no-check {QUICK}")
    Path("pool.csv").write_text("year,left\n2025,60\n2026,50\n")
    result = senbd.json("forecast urn.nc senbd.nc --horizon 2 --future pool.csv --at-risk left")
    fits = {name: sb.load(f"{name}.nc") for name in ("urn", "senbd")}
    expected = sb.forecast(fits, 2, at_risk=[60, 50], random_seed=1)
    assert result["total"]["mean"] == expected.total().mean()
    assert {row["model"] for row in result["models"]} == {"urn", "senbd"}
    assert "held at its last size, 3,274" in senbd("forecast urn.nc")


def test_tied_events_are_shown_unranked_and_reported(senbd):
    out = senbd(f"compare {COAL} --model continuous --report coal.html --horizon 10 {QUICK}")
    assert "The models are not ranked" in out and "elpd" not in out
    assert "Continuous SE-NBD" in out and "Continuous Hawkes" in out
    page = Page(Path("coal.html"))
    for words in (
        "cannot be ranked",
        "The events and the fit",
        "the next 10 units",
        "equal periods",
    ):
        assert words in page.text
    assert any("intensity" in image["alt"] for image in page.all("img"))


def test_dated_events_are_fitted_in_their_unit_saved_and_forecast(senbd):
    hours = sb.ContinuousProcess(theta0=0.2, nu=0.6, tau=3).simulate(720, random_seed=2)["time"]
    dates = (pd.Timestamp("2021-03-01") + pd.to_timedelta(hours, unit="h")).dt.floor("ms")
    dates.to_frame("when").to_csv("events.csv", index=False)
    flags = "--model continuous-hawkes --unit hours --start 2021-03-01 --end 2021-03-30"
    result = senbd.json(f"fit events.csv {flags} -o fit.nc {QUICK}")
    model = sb.ContinuousHawkes(dates, start="2021-03-01", end="2021-03-30", unit="hours")
    best = model.find_map().params["tau"]
    assert result["parameters"]["tau"]["map"] == pytest.approx(best, rel=1e-3)
    assert result["data"]["unit"] == "hours" and "hours" in result["meaning"][0]
    expected = sb.forecast(sb.load("fit.nc"), 48, random_seed=1).total().mean()
    assert senbd.json("forecast fit.nc --horizon 48")["total"]["mean"] == expected
    assert "the next 48 hours" in " ".join(senbd("report fit.nc -o a.html --horizon 48").split())


def test_a_panel_is_fitted_reported_and_written_for_a_hub(senbd):
    arguments, _ = simulate(12, 40, 1, spread=0.05)
    names = [f"{k:02}" for k in range(1, 12)] + ["=<b>"]
    weeks = pd.date_range("2023-01-07", periods=40, freq="W-SAT", name="week")
    counts = arguments["counts"].astype(int).set_axis(names, axis=1).set_axis(weeks)
    counts.rename_axis(columns="place").stack().rename("cases").to_csv("long.csv")
    arguments["exposure"].set_axis(names)[::-1].to_csv("people.csv")
    pd.DataFrame(arguments["neighbours"].to_numpy(), names, names)[::-1].to_csv("near.csv")
    flags = "--series place --exposure people.csv --neighbours near.csv"
    out = senbd(f"fit long.csv {flags} -o panel.nc {QUICK}")
    assert "P(nu_network < 1)" in out
    assert "nu_typical" in out and "nu[01]" not in out and "where chance allows" in out
    fit = sb.load("panel.nc")
    np.testing.assert_allclose(fit.model.spec.exposure[:, 0], arguments["exposure"])

    senbd("forecast panel.nc --horizon 4 --hub hub.csv --target 'wk inc flu hosp'")
    expected = sb.forecast(fit, 4, random_seed=1).to_hub("wk inc flu hosp")
    expected["location"] = expected["location"].replace("=<b>", "'=<b>")
    written = pd.read_csv("hub.csv", dtype={"location": str})
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)

    later = pd.MultiIndex.from_product([weeks[-2:] + pd.Timedelta(weeks=2), names])
    sizes = pd.Series(np.tile(10 * arguments["exposure"], 2), later.rename(["week", "place"]))
    sizes.rename("people").to_csv("later.csv")
    flags = "--horizon 2 --future later.csv --series place --exposure people"
    expected = sb.forecast(fit, 2, exposure=sizes.unstack(), random_seed=1).total().mean()
    assert senbd.json(f"forecast panel.nc {flags}")["total"]["mean"] == expected

    senbd("report panel.nc -o panel.html")
    page = Page(Path("panel.html"))
    titles = ["What the series share", "ν by series", "The largest series", "The worst fitted"]
    assert sorted(titles, key=page.text.index) == titles
    assert "nu[=<b>]" in page.text and not page.all("b")
    assert len(page.all("img")) < 16


def test_a_wide_table_is_a_panel_of_all_its_columns(senbd):
    counts = simulate(3, 30, 1)[0]["counts"].astype(int).rename_axis("period")
    counts.to_csv("wide.csv")
    result = senbd.json(f"fit wide.csv --pooling complete --no-check {QUICK}")
    assert result["data"]["series"] == list(counts) and result["model"] == "SE-NBD panel"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit sp_defaults --model urn", "needs --at-risk"),
        ("fit sp_defaults --model continuous-hawkes", "holds counts"),
        ("fit sp_defaults --unit days", "--unit is for"),
        (f"fit {COAL} --model continuous-hawkes --width 1", "--width has no effect"),
        ("fit coal_disasters --model continuous-hawkes --start 1860", "outside the window"),
        (f"compare {COAL} --model continuous --lfo", "needs a model of counts"),
        (f"compare {COAL} --model continuous-hawkes,senbd", "Choose one kind"),
        ("fit sp_defaults --pooling partial --model nbd", "has no panel"),
        ("forecast sp_defaults --hub hub.csv", "needs --target"),
        ("forecast sp_defaults --target flu", "without --hub"),
        (f"batch {POOLED} -o out.csv", "senbd fit"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(senbd, line, message):
    assert message in senbd.refuses(line)
