import os
import shutil
from pathlib import Path

# Test workers already fill the cores, and no test may open a window.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def cases(tmp_path_factory):
    """The reference cases of tests/cases, with the Treasury bill series that statsmodels ships."""
    from statsmodels.datasets import macrodata

    folder = tmp_path_factory.mktemp("cases")
    shutil.copytree(Path(__file__).parent / "cases", folder, dirs_exist_ok=True)
    data = macrodata.load_pandas().data
    series = data.assign(t=data["year"] + (data["quarter"] - 1) / 4, x=data["tbilrate"])
    series[["t", "x"]].to_csv(folder / "tbill.csv", index=False)
    return folder


@pytest.fixture(scope="session")
def reports():
    """Small files in the shapes of real exports, with invented values."""
    return Path(__file__).parent / "reports"


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "outside").is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return folder
