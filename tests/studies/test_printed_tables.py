"""Every study's tables, as a paper would take them."""

import zipfile
from pathlib import Path

import pytest
from typesetting import assert_fits_the_page, needs_latex

import ietdmfc as mf

SMALL = {
    "compare": {},
    "coverage": {},
    "consistency": {},
    "normality": {},
    "calibration": {"pymc_replications": 0},
    "control": {"noise": [0.5], "agents": [4]},
}

pytestmark = pytest.mark.filterwarnings("ignore::ietdmfc.IetdmfcWarning")


@pytest.mark.slow
@needs_latex
@pytest.mark.parametrize("kind", SMALL)
def test_every_table_fits_a_page(kind, reports, tmp_path):
    twelve = mf.load_scenario(reports / "twelve.toml")
    study = getattr(mf, f"{kind}_study")(twelve, replications=30, **SMALL[kind])
    assert_fits_the_page(study.tables.values(), tmp_path)


@pytest.mark.parametrize("kind", SMALL)
def test_headers_are_words_and_the_csv_keeps_its_names(kind, tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "public/format-1/studies" / f"{kind}.zip") as archive:
        archive.extractall(tmp_path)
    for table in mf.load_study(tmp_path / "finished").tables.values():
        header = next(line for line in table.to_markdown().splitlines() if line.startswith("|"))
        assert "_" not in header
        assert table.to_csv().splitlines()[0] == ",".join(table.frame.columns)
