import io
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import senbd_bayes as sb


def artist(ax, label):
    (found,) = [child for child in ax.get_children() if child.get_label() == label]
    return found


def band(ax, label, x):
    vertices = artist(ax, label).get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == x, 1]
    return heights.min(), heights.max()


def drawn(figure):
    """Return the figure as SVG, in which plain text stays whole and mathtext does not."""
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(text, format="svg")
    return text.getvalue()


def test_fit_splits_the_mean_into_baseline_and_excitation(sp_fits, sp_counts):
    fit = sp_fits["senbd"]
    (ax,) = sb.plot_fit(fit).axes
    observed, draws = artist(ax, "Observed"), fit.draws.derived
    np.testing.assert_array_equal(observed.get_ydata(), sp_counts)
    np.testing.assert_allclose(artist(ax, "Baseline").get_ydata(), draws["M0"].mean(), rtol=0.02)
    second = ax.convert_xunits(observed.get_xdata()[1])
    baseline, mean = band(ax, "Excitation, up to the mean", second)
    excitation = np.mean(draws["nu"] * (1 - draws["decay"])) * sp_counts.iloc[0]
    assert mean - baseline == pytest.approx(excitation, rel=0.02)


def test_fit_has_real_dates_and_marks_gaps(weekly_fit):
    (ax,) = sb.plot_fit(weekly_fit).axes
    index = weekly_fit.model.counts.index
    np.testing.assert_array_equal(artist(ax, "Observed").get_xdata(), index)
    np.testing.assert_array_equal(artist(ax, "Missing").get_xdata(), index[[20, 21, 40]])


def test_long_series_is_averaged_with_a_band_that_still_covers(quick_fit):
    counts = np.random.default_rng(0).poisson(20, 2000).astype(float)
    counts[1] = np.nan
    (ax,) = sb.plot_fit(quick_fit(sb.NBD, counts, 100)).axes
    times, means = artist(ax, "Observed").get_data()
    np.testing.assert_allclose(means, np.nanmean(counts.reshape(200, 10), axis=1))
    assert ax.get_ylabel() == "Mean count of 10 periods"
    lower, upper = np.transpose([band(ax, "90% one-step band", time) for time in times])
    assert np.mean((lower <= means) & (means <= upper)) == pytest.approx(0.9, abs=0.05)


def test_nu_has_posterior_prior_and_critical_line(sp_fits):
    fit = sp_fits["senbd"]
    (ax,) = sb.plot_nu(fit).axes
    grid, density = artist(ax, "Posterior").get_data()
    assert np.trapezoid(grid * density, grid) == pytest.approx(
        fit.draws.derived["nu"].mean(), abs=0.02
    )
    grid, density = artist(ax, "Prior").get_data()
    (prior,) = [p.standard for p in fit.draws.spec.free if p.name == "nu"]
    np.testing.assert_allclose(density, np.exp(prior.log_density(grid)), atol=0.06)
    assert artist(ax, "Critical").get_xdata() == [1, 1]
    assert f"{fit.prob_steady:.2f}" in ax.get_title("left")


@pytest.mark.parametrize(
    ("arguments", "shares"),
    [
        ({"priors": {"decay": 0.5}}, [1 / 2, 1 / 4, 1 / 8]),
        ({"priors": {"gamma": 2}, "kernel": "power"}, 6 / np.pi**2 / np.array([1, 4, 9])),
    ],
)
def test_kernel_starts_one_period_after_the_event(quick_fit, sp_counts, arguments, shares):
    (ax,) = sb.plot_kernel(quick_fit(sb.SENBD, sp_counts, 50, **arguments)).axes
    lags, median = artist(ax, "Median").get_data()
    np.testing.assert_array_equal(lags[:3], [1, 2, 3])
    np.testing.assert_allclose(median[:3], shares)


def test_check_marks_the_data_and_the_failures(sp_analysis):
    result = sp_analysis.checks["hawkes"]
    axes = sb.plot_check(result).axes
    assert [ax.lines[0].get_xdata()[0] for ax in axes] == result.table["observed"].tolist()
    assert [ax.get_title("left").endswith("passes") for ax in axes] == list(result.table["passed"])
    (ax,) = sb.plot_check(result, statistic="omega").axes
    assert ax.get_title("left") == "Overdispersion: fails"
    ax = pyplot.subplots()[1]
    sb.plot_check(result, ax=ax)
    assert ax.get_title("left") == f"{result.table['passed'].sum()} of 5 checks pass"
    figure, axes = pyplot.subplots(1, 5)
    assert sb.plot_check(result, ax=axes) is figure


def test_fits_are_checked_and_compared_first(sp_fits, sp_analysis):
    (ax,) = sb.plot_check(sp_fits["nbd"], statistic="acf1").axes
    assert ax.get_title("left") == "Autocorrelation: fails"
    (ax,) = sb.plot_compare(sp_fits).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["senbd", "nbd", "hawkes"]
    gaps = ax.containers[0][0].get_xdata()
    np.testing.assert_allclose(gaps.astype(float), sp_analysis.comparison["elpd_diff"])


def test_pit_is_u_shaped_when_predictions_are_too_narrow(sp_fits):
    heights = [bar.get_height() for bar in sb.plot_pit(sp_fits["hawkes"]).axes[0].patches]
    assert np.mean(heights) == pytest.approx(1)
    assert min(heights[0], heights[-1]) > 2 > max(heights[1:-1])


def test_pit_of_a_backtest_uses_one_horizon():
    from senbd_bayes.evaluation.backtests import Backtest

    index = pd.MultiIndex.from_product([[2000], [1, 2]], names=["origin", "horizon"])
    result = Backtest(pd.DataFrame({"pit_lower": [0, 0.8], "pit_upper": [0.1, 1]}, index), 0.9)
    for horizon, expected in ((1, [10] + [0] * 9), (2, [0] * 8 + [5, 5])):
        bars = sb.plot_pit(result, horizon=horizon).axes[0].patches
        np.testing.assert_allclose([bar.get_height() for bar in bars], expected, atol=1e-9)
    with pytest.raises(ValueError, match="no horizon 3"):
        sb.plot_pit(result, horizon=3)


def test_forecast_fan_matches_its_summary(weekly_fit):
    forecast = sb.forecast(weekly_fit, 3, random_seed=1)
    (ax,), summary = sb.plot_forecast(forecast).axes, forecast.summary()
    times, median = artist(ax, "Median").get_data()
    np.testing.assert_array_equal(times, pd.date_range("2022-02-28", periods=3, freq="W-MON"))
    np.testing.assert_array_equal(median, summary["median"])
    ends = band(ax, "90% interval", ax.convert_xunits(times[-1]))
    assert ends == tuple(summary.iloc[-1][["lower", "upper"]])


def test_a_runaway_forecast_gets_a_log_scale(sp_fits):
    forecast = sb.forecast(sp_fits["senbd"], 3, random_seed=1)
    assert sb.plot_forecast(forecast).axes[0].get_yscale() == "linear"
    runaway = replace(forecast, paths=forecast.paths * 10**6)
    assert sb.plot_forecast(runaway).axes[0].get_yscale() == "symlog"


def test_heat_map_has_targets_in_rows(network_fit):
    ax = sb.plot_branching(network_fit).axes[0]
    cells = ax.collections[0].get_array()
    assert cells[1, 0] == np.median(network_fit.draws.derived["branching"][:, 1, 0]) > 0.6
    assert np.argwhere(cells.mask).tolist() == [[0, 2]]
    assert "target" in ax.get_ylabel()


def test_several_series_get_panels_a_total_or_one(network_fit):
    counts = network_fit.model.counts
    assert len(sb.plot_fit(network_fit).axes) == 3
    for series, expected in ((None, counts.sum(axis=1)), ("<b>", counts["<b>"])):
        ax = pyplot.subplots()[1]
        sb.plot_fit(network_fit, ax=ax, series=series)
        np.testing.assert_array_equal(artist(ax, "Observed").get_ydata(), expected)


def test_names_stay_text(network_fit, sp_analysis):
    table = sp_analysis.comparison.set_axis(network_fit.model.counts.columns)
    for figure in (
        sb.plot_fit(network_fit),
        sb.plot_kernel(network_fit),
        sb.plot_branching(network_fit),
        sb.plot_forecast(sb.forecast(network_fit, 1, random_seed=1)),
        sb.plot_compare(table),
    ):
        svg = drawn(figure)
        assert all(f">{name}" in svg for name in ("_lead", "$\\x$", "&lt;b&gt;"))


def test_every_plot_takes_one_axes_and_changes_nothing_else(network_analysis, monkeypatch):
    fit, settings = network_analysis.fits["network"], dict(matplotlib.rcParams)
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    others = {
        "plot_check": network_analysis.checks["network"],
        "plot_compare": network_analysis.comparison,
        "plot_forecast": sb.forecast(fit, 2, random_seed=1),
    }
    for name in [name for name in sb.__all__ if name.startswith("plot_")]:
        figure = pyplot.figure()
        ax = figure.subfigures(1, 2)[0].subplots()
        assert getattr(sb, name)(others.get(name, fit), ax=ax) is figure
        assert ax.has_data()
        assert pyplot.get_fignums() == [figure.number]
        pyplot.close(figure)
    assert dict(matplotlib.rcParams) == settings


def test_a_figure_shown_as_a_cells_value_is_not_shown_again(sp_fits, monkeypatch):
    figure = sb.plot_kernel(sp_fits["senbd"])
    figure._repr_mimebundle_()
    assert pyplot.get_fignums() == [figure.number]
    monkeypatch.setattr(matplotlib, "get_backend", lambda: "inline")
    figure._repr_mimebundle_()
    assert not pyplot.get_fignums()


def test_plots_that_do_not_apply_say_why(sp_fits, sp_counts, quick_fit):
    senbd, nbd = sp_fits["senbd"], sp_fits["nbd"]
    fixed = quick_fit(sb.SENBD, sp_counts, 50, priors={"nu": 0.5})
    for plot, given, options, message in (
        (sb.plot_nu, nbd, {}, "NBD has no excitation"),
        (sb.plot_kernel, nbd, {}, "NBD has no excitation"),
        (sb.plot_nu, fixed, {}, "fixed at 0.5"),
        (sb.plot_branching, senbd, {}, "MultiSENBD"),
        (sb.plot_fit, senbd.model, {}, "Expected a fit"),
        (sb.plot_fit, senbd, {"series": "other"}, "no series 'other'"),
        (sb.plot_fit, senbd, {"ax": "left"}, "one Matplotlib Axes"),
        (sb.plot_check, senbd, {"statistic": "mean"}, "Unknown statistic"),
        (sb.plot_forecast, senbd, {}, "result of forecast"),
        (sb.plot_compare, senbd, {}, "table from compare"),
        (sb.plot_pit, senbd, {"horizon": 2}, "pass a backtest"),
    ):
        with pytest.raises(ValueError, match=message):
            plot(given, **options)
    assert not pyplot.get_fignums()


def test_a_moving_nu_is_drawn_as_a_path(moving_fit):
    (ax,) = sb.plot_nu(moving_fit).axes
    path = moving_fit.idata["posterior"]["nu_t"].isel(time=slice(1, None))
    median, lower, upper = path.quantile(
        [0.5, 0.05, 0.95], ["chain", "draw"], method="inverted_cdf"
    )
    np.testing.assert_array_equal(artist(ax, "Median").get_xydata().T, [path["time"], median])
    np.testing.assert_allclose(band(ax, "90%", 7), [lower.sel(time=7), upper.sel(time=7)])
    assert list(artist(ax, "Critical").get_ydata()) == [1, 1]


def test_a_baseline_is_drawn_as_it_moves(weekly_fit):
    drawn = artist(sb.plot_fit(weekly_fit).axes[0], "Baseline").get_ydata()
    expected = weekly_fit.components()["baseline"].mean(["chain", "draw"])
    np.testing.assert_allclose(drawn, expected, rtol=0.01)
