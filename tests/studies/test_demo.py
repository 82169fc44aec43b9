import pandas as pd
import pytest
from command import invoke
from matplotlib.image import imread


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "new"
    result = invoke("demo", "--out", str(folder))
    assert result.code == 0, result.err
    return folder, result


def test_names_every_file_and_our_assumption(demo):
    folder, result = demo
    assert "D = 0.1 is our assumption" in result.out
    assert len(list(folder.iterdir())) == 10
    assert all(str(path) in result.out for path in folder.iterdir())
    assert all(imread(path).std() > 0.05 for path in folder.glob("*.png"))


def test_estimates_are_near_the_truth(demo):
    table = pd.read_csv(demo[0] / "intervals.csv")
    assert table["std_error"][:2].tolist() == pytest.approx([0.176595, 0.099613], abs=1e-6)
    assert ((table["estimate"] - table["truth"]).abs() < 4 * table["std_error"]).all()


def test_strategies_rank_as_forecast(demo):
    table = pd.read_csv(demo[0] / "comparison.csv", index_col="strategy")
    assert ((table["regret"] - table["forecast"]).abs() < 4 * table["mcse"]).all()
    regret = table["regret"]
    assert regret["carried, planned"] < 0.8 * regret["paper, twice"] < 0.8 * regret["no modification"]


def test_does_not_replace_its_output_unasked(demo):
    before = (demo[0] / "intervals.csv").read_bytes()
    result = invoke("demo", "--out", str(demo[0]), "--seed", "1")
    assert result.code == 2
    assert "--force" in result.err
    assert (demo[0] / "intervals.csv").read_bytes() == before
