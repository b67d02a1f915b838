import numpy as np
import pytest
from matplotlib import pyplot

import phjax as ph
from tests.catalogue import KEY, spread_less_profit
from tests.helpers import close, column, poisson

CLASSICAL = poisson(1, ph.exponential(1))


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.canvas.draw()
    pyplot.close("all")


def test_the_loss_distribution_marks_var_and_tvar(ax):
    """The perpetuity of this model at this force is Exp(1)."""
    assert ph.plot.loss_distribution(CLASSICAL, 0.99, t=np.inf, delta=1.0, ax=ax) is ax
    curve, var, tvar = ax.lines
    close(curve.get_ydata(), np.exp(-curve.get_xdata()), 1e-7)
    close([var.get_xdata()[0], tvar.get_xdata()[0]], [np.log(100), np.log(100) + 1], 1e-8)


def test_ruin_curves(ax):
    ph.plot.ruin_curves(CLASSICAL, [0, 5], premium=[1.25, 2], ax=ax)
    close([line.get_ydata() for line in ax.lines], [[0.8, 0.8 * np.exp(-1)], [0.5, 0.5 * np.exp(-2.5)]])


def test_the_optimum_sits_on_top_of_the_curve(ax):
    curve, best = ph.plot.dividend_curve(CLASSICAL, 1.0, premium=1.5, delta=0.02, ax=ax).lines
    close(best.get_ydata(), curve.get_ydata().max(), 1e-4)


def test_a_heat_map_sorts_its_axes_and_keeps_labels_as_text(ax):
    ph.plot.heat_map([[1, 2], [3, 4]], label=r"from $5 to $\x", ax=ax, delta=[0.1, 0.0], t=[1, 2])
    assert ax.collections[0].get_array().tolist() == [[3, 4], [1, 2]]
    with pytest.raises(ValueError, match="two named axes"):
        ph.plot.heat_map([[1, 2]], delta=[0.1, 0.0], t=[1, 2])


def cells(ax):
    """The edges of a heat map's cells, across and down, and their colours."""
    mesh = ax.collections[0]
    corners = np.asarray(mesh.get_coordinates())
    return corners[0, :, 0], corners[:, 0, 1], mesh.to_rgba(mesh.get_array())


@pytest.mark.parametrize("t", [[1, 2, np.inf], [np.inf, 5], [np.inf], [0.0], [-np.inf, 0, np.inf]])
def test_a_heat_map_shows_a_single_or_infinite_value_of_an_axis(t, ax):
    ph.plot.heat_map([np.arange(len(t))], ax=ax, delta=[0.04], t=t)
    across, down, _ = cells(ax)
    assert np.all(np.isfinite(across))
    assert np.all(np.diff(across) > 0)
    assert down[0] < 0.04 < down[1]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0.04"]
    assert ("∞" in [label.get_text() for label in ax.get_xticklabels()]) == (np.inf in t)


@pytest.mark.parametrize("values", [[[0, 1e-3], [1, np.inf]], [[0, 0], [0, 0]], [[0, 2], [2, np.nan]]])
def test_only_nan_is_blank_on_a_log_scale(values, ax):
    ph.plot.heat_map(values, log=True, ax=ax, a=[0, 1], b=[0, 1])
    colours = cells(ax)[2]
    assert np.array_equal(colours[..., 3] == 0, np.isnan(values))
    assert np.array_equal(np.all(colours == colours[0, 0], axis=-1), np.equal(values, 0))
    with pytest.raises(ValueError, match="log scale"):
        ph.plot.heat_map([[-1]], log=True, a=[0], b=[0])


def test_sample_paths(ax):
    ph.plot.sample_paths(CLASSICAL, KEY, 3, t=10, delta=0.1, ax=ax)
    assert [np.all(np.diff(line.get_ydata()) >= 0) for line in ax.lines] == [True] * 3
    ruined = ph.plot.sample_paths(CLASSICAL, KEY, 3, t=200, view="ruin", u=1, premium=0.5)
    assert sum(line.get_marker() == "x" and line.get_ydata()[0] < 0 for line in ruined.lines) == 3


def test_a_perturbed_path_has_the_increments_of_a_brownian_motion(ax):
    rare, terms = ph.CompoundPoisson(1e-9, ph.exponential(1.0)), {"premium": 2.0, "volatility": 3.0}
    ph.plot.sample_paths(rare, KEY, 20, t=10, view="ruin", u=50, interest=0.2, ax=ax, **terms)
    levels, step = np.array([line.get_ydata() for line in ax.lines[:-1:2]]), 10 / 999
    noise = (np.diff(levels) - (2 + 0.2 * levels[:, :-1]) * step) / (3 * np.sqrt(step))
    close([noise.mean(), noise.std(), np.mean(noise[:, 1:] * noise[:, :-1])], [0, 1, 0], atol=0.03)
    ruined = ph.plot.sample_paths(CLASSICAL, KEY, 3, t=200, view="ruin", u=1, premium=0.5, volatility=1)
    assert sum(line.get_marker() == "x" and line.get_ydata()[0] < 0 for line in ruined.lines) == 3


@pytest.mark.parametrize("term", [{"volatility": 1.0}, {"interest": 0.01}])
def test_the_curves_take_the_terms_of_the_surplus(term):
    (curve,) = ph.plot.ruin_curves(CLASSICAL, [1, 5], premium=1.25, **term).lines
    close(curve.get_ydata(), ph.ruin.probability(CLASSICAL, [1, 5], premium=1.25, **term))
    curve, best = ph.plot.dividend_curve(CLASSICAL, 1.0, premium=1.5, delta=0.02, **term).lines
    close(best.get_ydata(), curve.get_ydata().max(), 1e-4)
    assert (
        abs(best.get_xdata() - ph.dividends.optimal_barrier(CLASSICAL, 1, premium=1.5, delta=0.02)[0]) > 0.1
    )


@pytest.mark.thorough
def test_diagnostics_of_censored_data(ax):
    found = ph.fit(column("veteran.csv", "time"), 2, censored=column("veteran.csv", "status") == 0)
    density, _, quantiles = ph.plot.fit_diagnostics(found)
    heights, edges, _ = density.patches[0].get_data()
    close(heights @ np.diff(edges), 0.97, atol=0.01)
    assert np.corrcoef(*quantiles.lines[0].get_data())[0, 1] > 0.95


def test_grouped_counts_of_the_fitted_law_lie_on_the_diagonal(ax):
    edges = np.append(np.arange(6.0), np.inf)
    found = ph.fit(edges[:-1], 1, upper=edges[1:], weights=-1e4 * np.diff(np.exp(-edges)))
    close(*ph.plot.fit_diagnostics(found)[2].lines[0].get_data(), 1e-5)


@pytest.mark.thorough
def test_the_best_retention_sits_at_the_foot_of_the_curve(ax):
    """The objective is E min(X, M)^2 / 4 + (E(X - M)+ - 1) / 2, less a constant, and is least at M = 1."""
    ph.plot.retention_curve(CLASSICAL, spread_less_profit, premium=1.5, loading=0.5, ax=ax)
    curve, bare, best = ax.lines
    x = curve.get_xdata()
    close(curve.get_ydata(), -x * np.exp(-x) / 2, 1e-8)
    close(
        [bare.get_ydata()[0], best.get_xdata()[0], best.get_ydata()[0]], [0, 1, -np.exp(-1) / 2], 1e-5, 1e-9
    )


def test_the_three_sides_of_a_quota_share(ax):
    ph.plot.treaty_losses(CLASSICAL, 0.99, retention=0.0, share=0.25, t=np.inf, delta=1.0, ax=ax)
    for curve, mark, mean in zip(ax.lines[:6:2], ax.lines[1::2], [1, 0.25, 0.75], strict=True):
        close(curve.get_ydata(), np.exp(-curve.get_xdata() / mean), 1e-7)
        close(mark.get_xdata(), mean * np.log(100), 1e-8)


def test_an_allocation_keeps_its_names_as_text(ax):
    """Each line is Exp(1), so the total is Erlang(2), and each takes half of its TVaR."""
    names = ["_b $\\nope$", "007"]
    portfolio = ph.Portfolio(dict.fromkeys(names, CLASSICAL))
    ph.plot.allocation(portfolio, 1 - 4 * np.exp(-3), t=np.inf, delta=1.0, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == names
    close([bar.get_width() for bar in ax.patches], [17 / 8] * 2, 1e-7)


def test_a_tower_stands_on_its_terms(ax):
    layers = {
        "$a$": ph.reinsurance.Layer(retention=2.0, limit=2.0, share=0.6, reinstatement_rates=[0.0, 1.0]),
        "b": ph.reinsurance.Layer(retention=3.0, limit=5.0, share=0.4, aggregate_deductible=1.5),
    }
    ph.plot.tower(layers, ax=ax)
    close([box.get_bbox().bounds for box in ax.patches[1:]], [[0, 2, 60, 2], [60, 3, 40, 5]])
    assert [text.get_text() for text in ax.texts] == [
        "$a$: 2 xs 2, reinstated at 0/100%",
        "b: 5 xs 3, AAD 1.5",
    ]


def test_return_periods_of_laws_and_of_a_towers_scenarios(ax):
    ph.plot.return_periods({"_x $^$": ph.exponential(1.0)}, ax=ax)
    close(ax.lines[0].get_ydata(), np.log(ax.lines[0].get_xdata()))
    assert ax.get_legend().get_texts()[0].get_text() == "_x $^$"
    net = np.sqrt(np.arange(1.0, 1001))
    ph.plot.return_periods(ph.Scenarios({"layer": 2 * net, "net": net}), ax=ax)
    gross, kept = ax.lines[1:]
    assert gross.get_xdata().max() <= 100
    close(gross.get_ydata(), 3 * kept.get_ydata())
    close(kept.get_ydata() ** 2, 1000 * (1 - 1 / kept.get_xdata()), 0, 1)


def test_shares_by_line(ax):
    ph.plot.shares({"a $^$": 1.0, "b": 3.0}, ax=ax)
    assert [bar.get_width() for bar in ax.patches] == [1, 3]
    assert [text.get_text() for text in ax.texts] == ["25.0%", "75.0%"]
