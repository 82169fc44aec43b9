"""A study as stored files: what they hold, that they load back whole, and what they never replace."""

import csv
import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from spoilt import Spoilt

import ietdmfc as mf
from ietdmfc.studies.framework.folder import decode_frame, encode_frame

HOSTILE = '=<script>alert("x")</script>$\\bad{&%_\x1b[31m'
SMALL = replace(mf.example("ou"), error_set=None, schedule=mf.Schedule(1.0))


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def study():
    paper = replace(mf.example("paper"), error_set=None)
    return mf.coverage_study(paper, replications=30, seed=3, levels=[0.9], agents=[5])


@pytest.fixture(scope="module")
def folder(study, tmp_path_factory):
    return study.save(tmp_path_factory.mktemp("study")).parent


@pytest.fixture
def bare(study, monkeypatch):
    """The study without its figures, which take most of the time of a save."""
    monkeypatch.setattr(mf.Study, "figures", lambda _: {})
    return study


def test_the_report_is_self_contained_and_opens_with_the_finding(study, folder):
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert len(page.links) == 3
    assert all(link.startswith("data:image/png;base64,") for link in page.links)
    assert 0 < page.text.index(study.finding.split("\n\n")[0]) < page.text.index("Table 1")
    assert "D = 0.1 is our assumption" in page.text
    assert "ietdmfc study coverage manifest.json" in page.text


def test_every_table_and_figure_has_its_files_and_none_has_a_date(study, folder):
    files = contents(folder)
    wanted = {
        f"figures/{name}.{form}" for name in ("levels", "zip", "populations") for form in ("png", "pdf")
    }
    wanted |= {f"tables/{name}.{form}" for name in list(study.tables)[1:] for form in ("csv", "tex")}
    wanted |= {"report.html", "summary.csv", "summary.tex", "study.json", "plot_data.json"}
    assert set(json.loads(files["manifest.json"])["files"]) == wanted
    assert set(files) == wanted | {"manifest.json", "timings.json"}
    assert not any(b"CreationDate" in content for content in files.values())
    stored = pd.read_csv(folder / "summary.csv", dtype=str)
    np.testing.assert_array_equal([*map(float, stored.width)], study.summary().frame.width)


def test_a_study_loads_back_whole_and_saves_to_the_same_bytes(study, folder, tmp_path):
    loaded = mf.load_study(folder)
    for name in ("kind", "finding", "method", "manifest", "results"):
        assert getattr(loaded, name) == getattr(study, name)
    assert list(loaded.tables) == list(study.tables)
    for name, table in study.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name].frame, table.frame, check_exact=True)
    pd.testing.assert_frame_equal(loaded.data["zip"], study.data["zip"], check_exact=True)
    assert loaded.interval_factor(0.9, 5) == study.interval_factor(0.9, 5)
    assert contents(loaded.save(tmp_path).parent) == contents(folder)


def test_frames_keep_infinities_gaps_types_and_labels():
    columns = {"x": [np.inf, np.nan, 0.1 + 0.2], "text": ["inf", None, "007"], "yes": [True, False, True]}
    frame = pd.DataFrame(columns | {"count": pd.array([1, None, 3], dtype="Int64")})
    for one in (frame, frame.set_index(["text", "yes"])):
        stored = json.loads(json.dumps(encode_frame(one), allow_nan=False))
        pd.testing.assert_frame_equal(decode_frame(stored), one, check_exact=True)


def test_the_manifest_runs_the_study_again(study, folder):
    again = mf.load_study(folder).rerun()
    assert again.manifest == study.manifest
    assert all(again.tables[name].to_csv() == table.to_csv() for name, table in study.tables.items())
    assert study.rerun(seed=4).summary().to_csv() != study.summary().to_csv()
    older = replace(study, manifest={**study.manifest, "versions": {"numpy": "1.0"}})
    with pytest.warns(mf.DataWarning, match=r"numpy 1\.0 \(now"):
        older.rerun()


def test_python_objects_must_be_supplied_again():
    sde = mf.LinearSDE(A=lambda t: -1 - t, K=1, D=1, T=1, theta=[1.0])
    given = {"scenario": mf.Scenario(sde, schedule=mf.Schedule(0.1)), "estimators": {"mine": Spoilt()}}
    first = mf.compare_study(**given, replications=10)
    with pytest.raises(mf.InputError, match=re.escape("rerun(scenario=..., estimators=...)")):
        first.rerun()
    assert first.rerun(**given).summary().to_csv() == first.summary().to_csv()


@pytest.mark.parametrize("function", ["coverage_study", "compare_study"])
def test_hostile_names_stay_text(function, tmp_path):
    scenario = replace(SMALL, model=replace(SMALL.model, parameters=[HOSTILE]))
    found = getattr(mf, function)(scenario, replications=100, estimators={HOSTILE: Spoilt(shift=3)})
    page = Page(found.save(tmp_path).read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert '<script>alert("x")</script>' in page.text
    assert "our assumption" not in page.text
    assert "\x1b" not in str(found) + page.text
    for path in tmp_path.rglob("*.csv"):
        rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
        assert not any(cell.startswith("=") for row in rows for cell in row)
    assert r"\$\textbackslash{}bad\{\&\%\_" in (tmp_path / "summary.tex").read_text(encoding="utf-8")
    assert set(mf.load_study(tmp_path).summary().frame.estimand) == {HOSTILE}


def test_a_notebook_gets_an_escaped_fragment_with_the_figures():
    found = replace(mf.coverage_study(SMALL, replications=10), finding=HOSTILE)
    page = Page(found._repr_html_())
    assert {"table", "img", "figcaption"} <= page.tags
    assert not {"script", "style", "html"} & page.tags


def test_nothing_is_written_if_one_file_would_be_replaced(bare, tmp_path):
    (tmp_path / "study.json").write_text("mine")
    with pytest.raises(mf.InputError, match="overwrite=True"):
        bare.save(tmp_path)
    assert contents(tmp_path) == {"study.json": b"mine"}


def test_overwriting_removes_only_the_earlier_studys_untouched_files(bare, tmp_path):
    out = bare.save(tmp_path / "out").parent
    mine = [out / "tables/levels.tex", out / "tables/mine.csv", out / "notes.txt", tmp_path / "outside.csv"]
    for path in mine[:3]:
        path.write_text("mine")
    mine[3].write_bytes((out / "summary.csv").read_bytes())
    manifest = json.loads((out / "manifest.json").read_text())
    manifest["files"]["../outside.csv"] = manifest["files"]["summary.csv"]
    (out / "manifest.json").write_text(json.dumps(manifest))
    replace(bare, tables={"summary": bare.summary()}).save(out, overwrite=True)
    assert all(path.exists() for path in mine)
    assert not (out / "tables/levels.csv").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("manifest.json", None, "Cannot read"),
        ("manifest.json", '{"format": 2}', "format 1"),
        ("manifest.json", '{"format": 1}', "'kind' is missing"),
        ("study.json", '{"format": 1', "damaged"),
        ("plot_data.json", '{"format": 1, "data": {}}', "not the file that"),
    ],
)
def test_a_damaged_folder_is_refused(bare, tmp_path, name, content, message):
    bare.save(tmp_path)
    (tmp_path / name).unlink() if content is None else (tmp_path / name).write_text(content)
    with pytest.raises(mf.InputError, match=message):
        mf.load_study(tmp_path)
