"""``ietdmfc predict``, on the Nile's flow, whose smoothed level Durbin and Koopman publish."""

import json

import numpy as np
import pandas as pd
import pytest
from command import invoke
from numpy.testing import assert_allclose

import ietdmfc as mf
from ietdmfc.base.output import drawing

LOCAL_LEVEL = (
    'format = 1\n[sde]\nstates = ["level"]\nA = 0\nD = "sqrt(1469.1)"\n[sensor]\nnoise = "sqrt(15099)"\n'
)


@pytest.fixture
def nile(tmp_path):
    from statsmodels.datasets import nile

    (tmp_path / "nile.toml").write_text(LOCAL_LEVEL)
    nile.load_pandas().data.to_csv(tmp_path / "nile.csv", index=False)
    return [tmp_path / "nile.toml", tmp_path / "nile.csv", "--time", "year", "--state", "volume"]


def test_the_level_is_smoothed_filtered_and_forecast(nile):
    found = invoke("predict", *nile, "--at", "1871,1970,1980", "--json").json
    (path,) = found["paths"]
    assert (found["states"], path["agent"], path["t"]) == (["level"], "1", [1871, 1970, 1980])
    assert_allclose(np.ravel(path["mean"]), [1111.668, 798.370, 798.370], atol=1e-3)
    assert_allclose(np.ravel(path["std_error"]) ** 2, [4032.158, 4032.158, 4032.158 + 14691], atol=1e-3)
    (path,) = invoke("predict", *nile, "--filtered", "--level", "0.9", "--json").json["paths"]
    assert path["upper"][0] == pytest.approx([1120 + 1.6448536 * 15099**0.5])


def test_the_files_hold_every_state(nile, tmp_path):
    assert invoke("predict", *nile, "--out", tmp_path / "s.csv", "--plot", tmp_path / "s.png").code == 0
    assert invoke("predict", *nile, "--out", tmp_path / "s.json").code == 0
    stored = json.loads((tmp_path / "s.json").read_text())["paths"][0]
    assert_allclose(pd.read_csv(tmp_path / "s.csv").estimate, np.ravel(stored["mean"]), rtol=1e-14)
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


def test_the_band_across_a_gap_is_that_of_a_brownian_bridge_or_is_blank(tmp_path, monkeypatch):
    scenario, data = tmp_path / "walk.toml", tmp_path / "walk.csv"
    scenario.write_text("format = 1\n[sde]\nA = 0\nD = 1\n")
    pd.DataFrame({"t": [0, 1, 2, 3, 19, 20, 21], "x": [0, 1, 0, -1, 0, 1, 0]}).to_csv(data, index=False)
    figures = []
    monkeypatch.setattr(drawing, "save_figure", lambda figure, *_, **__: figures.append(figure))

    found = invoke("predict", scenario, data, "--plot", tmp_path / "s.png", "--json").json
    assert len(found["paths"][0]["t"]) == 7
    (band,) = figures[0].axes[0].collections
    t, x = band.get_paths()[0].vertices.T
    # In the middle of a gap of 16, the bridge has the variance 16 / 4.
    assert_allclose(np.sort(x[t == 11]), -0.5 + 1.959964 * np.array([-2, 2]), atol=1e-5)

    bands = mf.fit_observations(mf.load_scenario(scenario), data).states().plot().axes[0].collections
    assert [tuple(band.get_paths()[0].get_extents().intervalx) for band in bands] == [(0, 3), (19, 21)]


def test_a_model_with_nothing_to_estimate_gives_its_likelihood(nile, tmp_path):
    assert invoke("fit", *nile, "--json").json["fits"][0]["log_likelihood"] == pytest.approx(
        -632.5456, abs=1e-4
    )
    assert "-632.5" in invoke("fit", *nile).out
    assert "predict --plot" in invoke("fit", *nile, "--plot", tmp_path / "p.png").err


def test_pooled_agents_of_a_finite_population_get_a_mean_field(cases):
    given = [cases / "paper.toml", cases / "paper.csv", "--method", "pooled", "--json"]
    assert "mean_field" not in invoke("fit", *given).json["fits"][0]
    assert invoke("fit", *given, "--finite", 100).json["fits"][0]["mean_field"]["t"] == 2
