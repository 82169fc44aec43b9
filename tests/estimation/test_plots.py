"""The figures of a fit show its numbers."""

import numpy as np
import pytest
from games import paper_game
from numpy.testing import assert_allclose

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.drawing import axes_or_new, new_figure, save_figure
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.sets.error_sets import Box

MODEL = paper_game().transitions(np.linspace(0, 2, 41))
PATHS = MODEL.simulate(0, [10, 12], belief=12, agents=50, seed=0)


@pytest.mark.filterwarnings("ignore:No estimate")
def test_a_forest_plot_shows_each_interval_and_draws_labels_as_text(tmp_path):
    paths = PATHS[:3].copy()
    paths[2] = np.nan
    result = fit(MODEL, paths, belief=12, labels=[r"$\frac{$", "_b\n", "x" * 500])
    ax = result.plot_intervals(0.1)
    drawn = [[line[:, 0] for line in panel.collections[0].get_segments()[:2]] for panel in ax.figure.axes]
    assert_allclose(drawn, result.conf_int(0.1)[:2].transpose(1, 0, 2))
    assert ax.get_yticklabels()[2].get_text().endswith("…")
    assert [(text.get_text(), text.get_position()[1]) for text in ax.texts] == [("no estimate", 2)]
    assert "90% Wald" in ax.figure.get_suptitle()
    assert not ax.figure.legends
    save_figure(ax.figure, tmp_path / "forest.png")
    assert (tmp_path / "forest.png").read_bytes().startswith(b"\x89PNG")


def test_a_forest_plot_says_when_it_leaves_agents_out():
    ax = new_figure()[1][0, 0]
    assert fit(MODEL, PATHS, belief=12).plot_intervals(ax=ax) is ax
    assert "first 40 of 50 agents" in " ".join(ax.get_title().split())


@pytest.mark.parametrize("options", [{}, {"method": "bayes", "route": "direct"}])
def test_only_an_interval_that_the_error_set_cuts_is_marked(options):
    wall = fit(MODEL, PATHS[0], belief=12).params[0] + 0.1
    result = fit(MODEL, PATHS[0], belief=12, error_set=Box([0, 0], [wall, 50]), **options)
    cut, whole = result.plot_intervals().figure.axes
    assert_allclose(cut.lines[1].get_xdata(), [np.nan, wall])
    assert len(whole.lines) == 1
    assert [text.get_text() for text in cut.figure.legends[0].texts] == ["edge of the error set Λ"]


def test_a_running_estimate_is_drawn_as_curves():
    running = fit(MODEL, PATHS[0], belief=12).running()
    assert_allclose(
        [panel.lines[0].get_ydata() for panel in running.plot_intervals().figure.axes], running.params.T
    )
    with pytest.raises(InputError, match="too many for one plot"):
        fit(MODEL, PATHS[:9], belief=12).running().plot_intervals()


def test_the_diagnostics_show_the_residuals_that_were_tested():
    result = fit(MODEL, PATHS[0], belief=12)
    order, quantiles, _ = result.plot_diagnostics().axes
    assert_allclose(order.lines[0].get_ydata(), result.check().residuals)
    assert f"p = {result.check().pvalues['normality']:.2g}" in quantiles.get_title()
    with pytest.raises(InputError, match="too few residuals"):
        fit(paper_game().transitions([0, 1, 2]), [0, 1, 2], belief=12).plot_diagnostics()


@pytest.mark.parametrize("suffix", ["pdf", "svg"])
def test_the_same_figure_is_the_same_bytes(tmp_path, suffix):
    paths = [tmp_path / f"{name}.{suffix}" for name in "ab"]
    for path in paths:
        save_figure(fit(MODEL, PATHS[0], belief=12).plot_intervals().figure, path)
    assert paths[0].read_bytes() == paths[1].read_bytes()
    with pytest.raises(InputError, match="exists"):
        save_figure(new_figure()[0], paths[0])


def test_new_axes_display_in_a_notebook():
    assert axes_or_new(None)._repr_png_().startswith(b"\x89PNG")
