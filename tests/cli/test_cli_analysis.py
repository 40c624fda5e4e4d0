from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import senbd_bayes as sb
from senbd_bayes.evaluation import checks, comparison

QUICK = "--draws 100 --tune 100 --chains 2 --seed 1"
EXPOSED = "sp_defaults --count speculative_grade --exposure speculative_issuers"
NETWORK = "sp_defaults --count investment_grade --count speculative_grade"
SP = sb.load_dataset("sp_defaults")


def test_compare_prints_and_reports_from_one_computation(senbd, monkeypatch):
    from senbd_bayes.reporting import analysis

    for name in ("check", "compare_or_list"):
        monkeypatch.setattr(analysis, name, pytest.fail)
    monkeypatch.setattr("senbd_bayes.cli.analysis.excitation", pytest.fail)
    out = senbd("compare sp_defaults --end 2020 --seed 1 --report report.html")
    assert "40 periods from 1981 to 2020" in out
    assert "ranked by elpd_loo" in out
    assert "392.2" in next(line for line in out.splitlines() if line.startswith("SE-NBD "))
    for text in (
        "SE-NBD passes.",
        "NBD fails.",
        "Hawkes fails.",
        "Pareto k",
        "P(nu < 1)",
        "): ambiguous",
    ):
        assert text in out
    assert max(map(len, out.splitlines())) <= 80
    assert "NB-INGARCH" in Path("report.html").read_text(encoding="utf-8")


def test_fit_gives_what_python_gives(senbd):
    result = senbd.json("fit sp_defaults --end 2020 --seed 1 -o fit.nc")
    fit = sb.SENBD(SP.loc[:2020, "defaults"]).sample(random_seed=1, progressbar=False)
    assert result["parameters"]["nu"]["median"] == pytest.approx(fit.summary().loc["nu", "median"])
    assert result["prob_steady"] == fit.prob_steady == sb.load("fit.nc").prob_steady
    assert result["parameters"]["beta"]["map"] is None  # infinite
    evidence = sb.excitation(fit)
    assert result["excitation"]["sentence"] == evidence.sentence
    assert result["excitation"]["series"] == evidence.table.reset_index().to_dict("records")
    assert senbd.json("compare fit.nc --no-check")["excitation"]["verdict"] == evidence.verdict
    assert "--drift walk" in " ".join(senbd("compare fit.nc --no-check").split())
    assert result["map"]["at_bound"] == ["decay", "beta"]
    p_values = [row["p_value"] for row in result["check"]["statistics"]]
    assert p_values == checks.check(fit, 1).table["p_value"].tolist()

    ahead = senbd.json("forecast fit.nc --horizon 2 --exceed 200")
    expected = sb.forecast(fit, 2, random_seed=1)
    assert [row["time"] for row in ahead["periods"]] == ["2021", "2022"]
    assert ahead["periods"][1]["prob_exceed"] == {"200": expected.prob_exceed(200)[2022]}
    assert ahead["risk"] == expected.risk().reset_index().to_dict("records")
    assert "value at risk" in senbd("forecast fit.nc")


def test_model_flags_reach_the_model(senbd):
    flags = (
        "--kernel power --fix gamma=2 --presample 2 --season 7 --harmonics 2 --covariate defaults"
    )
    result = senbd.json(f"fit {EXPOSED} --start 1985 {flags} {QUICK} --model Hawkes --no-check")
    model = sb.Hawkes(
        SP.loc[1985:, "speculative_grade"],
        **{"kernel": "power", "priors": {"gamma": 2}, "presample": 2, "season": 7, "harmonics": 2},
        exposure=SP["speculative_issuers"],
        covariates=SP[["defaults"]],
    )
    assert result["map"]["aic"] == pytest.approx(model.find_map().aic)
    assert (result["check"], result["diagnostics"]["draws"]) == (None, 200)
    assert "Warning: Hawkes: " in senbd.err


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")
def test_terms_on_nu_and_their_future(senbd):
    table = pd.DataFrame({"n": SP["defaults"], "rain": np.cos(np.arange(44))}).rename_axis("year")
    table.to_csv("in.csv")
    Path("next.csv").write_text("year,rain\n2025,1\n2026,-1\n")
    flags = f"in.csv --count n --nu-covariate rain --nu-season 12 --fix decay=0 {QUICK}"
    out = senbd(f"fit {flags} --model nbingarch --no-check -o fit.nc")
    assert "In the last period, nu =" in out and "nu_coef[rain]" in out
    model = sb.NBINGARCH(
        table["n"], nu_covariates=table[["rain"]], nu_season=12, priors={"decay": 0}
    )
    assert repr(sb.load("fit.nc").model) == repr(model)
    rows = senbd.json("forecast fit.nc --horizon 2 --future next.csv")["periods"]
    expected = sb.forecast(sb.load("fit.nc"), 2, nu_covariates={"rain": [1, -1]}, random_seed=1)
    assert [row["mean"] for row in rows] == expected.summary()["mean"].tolist()
    assert "--future" in senbd.refuses("forecast fit.nc")
    fits = senbd.json(f"compare {flags} --model nbingarch,nbd --no-check")["fits"]
    assert (fits["nbingarch"]["nu_moves"], fits["nbd"]["nu_moves"]) == (True, False)


def test_several_seasons(senbd):
    result = senbd.json(f"fit earthquakes --season 7 --season 30 {QUICK} --no-check")
    model = sb.SENBD(sb.load_dataset("earthquakes"), season=[7, 30])
    assert result["map"]["aic"] == pytest.approx(model.find_map().aic)


def test_fix_applies_to_the_models_that_have_the_parameter(senbd):
    result = senbd.json(f"compare earthquakes --model nbd,senbd --fix decay=0 {QUICK} --no-check")
    counts = sb.load_dataset("earthquakes")
    aic = {row["model"]: row["aic"] for row in result["comparison"]}
    assert aic["senbd"] == pytest.approx(sb.SENBD(counts, priors={"decay": 0}).find_map().aic)
    assert aic["nbd"] == pytest.approx(sb.NBD(counts).find_map().aic)


def test_saved_fits_are_compared_and_reported(senbd):
    for model in ("senbd", "nbd"):
        senbd(f"fit sp_defaults --model {model} {QUICK} --no-check -o {model}.nc")
    result = senbd.json("compare nbd.nc senbd.nc --no-check --lfo --min-observations 40")
    fits = {name: sb.load(f"{name}.nc") for name in ("nbd", "senbd")}
    assert result["ranked_by"] == "elpd_lfo"
    expected = comparison.compare(fits)["elpd_loo"].to_dict()
    assert {row["model"]: row["elpd_loo"] for row in result["comparison"]} == expected
    assert "cannot tell self-excitation" in senbd("report senbd.nc -o r.html --title Mine")
    assert "Mine" in Path("r.html").read_text(encoding="utf-8")
    for flag in ("--draws 1000", "--end 2000", "--model nbd", "--monthfirst", "--exposure x"):
        assert f"{flag.split()[0]} has no effect" in senbd.refuses(f"forecast nbd.nc {flag}")
    assert "not a saved fit" in senbd.refuses("compare nbd.nc sp_defaults")
    assert "is an input" in senbd.refuses("report nbd.nc -o nbd.nc")
    Path("cut.nc").write_bytes(Path("nbd.nc").read_bytes()[:2000])
    assert "truncated or damaged" in senbd.refuses("forecast cut.nc")


def test_future_exposure(senbd):
    senbd(f"fit {EXPOSED} {QUICK} --no-check -o fit.nc")
    Path("dated.csv").write_text("year,speculative_issuers\n2025,3000\n2026,9000\n")
    Path("bare.csv").write_text("n\n3000\n9000\n")
    expected = sb.forecast(sb.load("fit.nc"), 2, exposure=[3000, 9000], random_seed=1)
    for line in (f"{EXPOSED} {QUICK} --future dated.csv", "fit.nc --future bare.csv --exposure n"):
        rows = senbd.json(f"forecast {line} --horizon 2")["periods"]
        assert [row["mean"] for row in rows] == expected.summary()["mean"].tolist()
    assert "--future" in senbd.refuses(f"forecast {EXPOSED}")
    assert "lacks the period 2027" in senbd.refuses(f"forecast {EXPOSED} --future dated.csv")
    assert "with --exposure" in senbd.refuses("forecast fit.nc --future dated.csv")


def test_a_network(senbd):
    Path("edges.csv").write_text(
        ",Speculative grade,investment_grade\ninvestment_grade,1,1\nspeculative_grade,1,0\n"
    )
    result = senbd.json(f"fit {NETWORK} --edges edges.csv {QUICK} --no-check -o net.nc")
    assert result["parameters"]["branching[speculative_grade, investment_grade]"]["upper"] == 0
    assert [row["source"] for row in result["drivers"]] == ["speculative_grade", "investment_grade"]
    assert "that follow one event" in senbd("compare net.nc")
    ahead = senbd.json("forecast net.nc --horizon 1 --exceed 100")
    means = [row["mean"] for row in ahead["periods"]]
    assert ahead["across_series"][0]["mean"] == pytest.approx(sum(means))
    assert "All series together" in senbd("forecast net.nc")
    Path("edges.csv").write_text("a,b\n1,0\n")
    assert "a row for each target" in senbd.refuses(f"fit {NETWORK} --edges edges.csv")


@pytest.mark.parametrize(
    ("times", "window", "expected"),
    [
        (pd.period_range("2019", periods=40, freq="M"), "2019Q3 2020", ("2019-07", "2020-12", 18)),
        (pd.date_range("2020", periods=70), "2020-01-31 2020-02", ("2020-01-31", "2020-02-29", 30)),
        (
            pd.date_range("2020", periods=80, freq="h", tz="Asia/Tokyo"),
            "2020-01-02T01:00 2020-01-02",
            ("2020-01-02 01:00+09:00", "2020-01-02 23:00+09:00", 23),
        ),
        (
            [f"{year}-W{week:02}" for year in (2018, 2019, 2020) for week in range(1, 53)],
            "2018-W50 2019",
            ("2018-W50", "2019-W52", 55),
        ),
    ],
)
def test_start_and_end_are_included(senbd, times, window, expected):
    pd.DataFrame({"time": times, "n": np.arange(len(times)) % 7}).to_csv("in.csv", index=False)
    start, end = window.split()
    data = senbd.json(f"forecast in.csv --start {start} --end {end} --model nbd {QUICK}")["data"]
    assert (data["start"], data["end"], data["periods"]) == expected


def test_lists_of_events(senbd):
    senbd(f"fit coal_disasters --start 1850 --end 1900 {QUICK} --no-check -o coal.nc")
    counts, dates = sb.load("coal.nc").model.counts, sb.load_dataset("coal_disasters")["date"]
    assert (counts.index[0], counts.index[-1], counts.sum()) == (1850, 1900, (dates < 1901).sum())
    Path("in.csv").write_text("when\n2024-01-05\n2024-01-19\n2024-03-02\n2024-06-30 23:00\n")
    senbd(f"fit in.csv --events --freq MS --end 2024-06 {QUICK} --no-check -o dated.nc")
    assert sb.load("dated.nc").model.counts.tolist() == [2, 0, 1, 0, 0, 1]


def test_missing_counts_are_warned_of_once(senbd):
    Path("in.csv").write_text("year,n\n2001,4\n2002,7\n2003,\n2004,2\n2005,1\n2006,3\n")
    error = senbd.refuses("fit in.csv -o in.csv")
    assert error.count("Warning") == 1 and "missing" in error


def test_names_are_never_markup(senbd):
    Path("in.csv").write_text(
        "year,[/bold]:fire:\n" + "".join(f"{2000 + k},{k % 4}\n" for k in range(20))
    )
    assert "model of [/bold]:fire::" in senbd(f"fit in.csv {QUICK} --no-check")
    assert "'[/red]'" in senbd.refuses("fit in.csv --count [/red]")
    assert "[/red]" in senbd.refuses("[/red]")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nowhere.csv", "There is no file 'nowhere.csv'"),
        ("fit .", "Cannot read"),
        ("fit gap.csv", "pass --absent zero;"),
        ("fit gap.csv --absent zero -o gap.csv", "is an input"),
        ("fit sp_defaults -o no/fit.nc", "Cannot write no/fit.nc"),
        ("compare sp_defaults --report .", "not a plain file"),
        ("fit sp_defaults --model garch", "no model 'garch'"),
        ("fit sp_defaults --model senbd,nbd", "takes one --model"),
        (f"fit {NETWORK} --model nbd", "model of one series"),
        ("fit sp_defaults --edges gap.csv", "--edges is for a network"),
        ("fit sp_defaults --kernel 0.2;0.8", "such as 0.2,0.5,0.3"),
        ("fit sp_defaults --kernel 0.2,-1", "lag 2 is -1"),
        (f"fit {NETWORK} --nu-season 4", "does not take --nu-season"),
        ("fit sp_defaults --model nbd --nu-season 4", "has no nu"),
        ("fit sp_defaults --fix decay", "NAME=VALUE"),
        ("compare sp_defaults --fix mu=1", "No model has a parameter 'mu'"),
        ("fit sp_defaults --fix nu=1 --priors uniform", "cannot be combined"),
        ("fit sp_defaults --start 2030", "runs from 1981 to 2024"),
        ("fit sp_defaults --end soon", "--end must be one too"),
        ("fit coal_disasters --absent zero", "--absent has no effect on a list of events"),
        ("fit sp_defaults --undated drop", "--undated has no effect without --events"),
        ("fit sp_defaults --where year", "COLUMN=VALUE"),
        ("fit gap.csv --events", "Give either --freq"),
        ("compare sp_defaults --min-observations 9", "no effect without --lfo"),
        ("compare sp_defaults --lfo --min-observations 44", "Lower --min-observations"),
        ("compare sp_defaults --horizon 3", "no effect without --report"),
        ("forecast sp_defaults --future gap.csv", "--future has no effect"),
        ("simulate --M0 1 --nu 0.5 --K0 2", "cannot be mixed"),
        ("simulate --M0 1 --nu 9", "exploded"),
    ],
)
def test_bad_input_is_refused_before_the_work(senbd, line, message):
    Path("gap.csv").write_text("year,n\n2001,4\n2002,7\n2004,2\n2005,1\n2006,3\n")
    assert message in senbd.refuses(line)
    assert [path.name for path in Path().iterdir()] == ["gap.csv"]


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")
def test_a_long_table_is_a_network_with_an_exposure_for_each_series(senbd):
    counts = SP[["investment_grade", "speculative_grade"]]
    sizes = pd.DataFrame(dict.fromkeys(counts, SP["speculative_issuers"])) + np.array([0, 900])
    long = pd.DataFrame({"n": counts.stack(), "size": sizes.stack()}).rename_axis(["year", "grade"])
    long.to_csv("in.csv")
    long.loc[2024:].rename({2024: 2025}).to_csv("next.csv")
    flags = f"--series grade --count n --exposure size --future next.csv --horizon 1 {QUICK}"
    rows = senbd.json(f"forecast in.csv {flags}")["periods"]
    model = sb.MultiSENBD(counts, exposure=sizes)
    fit = model.sample(100, tune=100, chains=2, random_seed=1, progressbar=False)
    expected = sb.forecast(fit, 1, exposure=sizes.loc[2024:].set_axis([2025]), random_seed=1)
    assert [row["mean"] for row in rows] == expected.summary()["mean"].tolist()
    assert "differs between series" in senbd.refuses("fit in.csv --series grade --covariate size")


def test_the_history_is_chosen_or_given(senbd):
    flags = "earthquakes --seed 1 --no-check"
    assert "past" in senbd(f"fit {flags}").split()
    assert senbd.json(f"fit {flags}")["data"]["history"] == "ongoing"
    assert senbd.json(f"fit {flags} --history empty")["data"]["history"] == "empty"
    assert "history must be" in senbd.refuses(f"fit {flags} --history none")
