import gzip
import io
import sys

import pytest

from ietdmfc.base.exceptions import DataWarning, InputError, LimitError
from ietdmfc.base.limits import LIMITS
from ietdmfc.readers.decoding import read_text

pytestmark = pytest.mark.filterwarnings("error")

TEXT = 'name = "Zoë θ"\nT = 2\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_forms_give_one_text(tmp_path, encoding, ending):
    path = tmp_path / "a.toml"
    path.write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(path) == TEXT


def test_a_code_page_is_reported_only_where_it_matters(tmp_path):
    path = tmp_path / "a.toml"
    path.write_bytes("T = 2 # durée\n".encode("cp1252"))
    assert read_text(path) == "T = 2 # durée\n"
    path.write_bytes('T = 2\nname = "#€"\n'.encode("cp1252"))
    with pytest.warns(DataWarning, match="Windows-1252.*line 2"):
        assert read_text(path) == 'T = 2\nname = "#€"\n'


def test_a_named_encoding_is_used_and_checked(tmp_path):
    path = tmp_path / "a.txt"
    path.write_bytes("a\nЖук\n".encode("cp1251"))
    assert read_text(path, "cp1251") == "a\nЖук\n"
    with pytest.raises(InputError, match=r"line 2.*--encoding"):
        read_text(path, "utf-8")
    with pytest.raises(InputError, match="Unknown encoding 'klingon'"):
        read_text(path, "klingon")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (bytes(range(256)), "binary"),
        (bytes(100), "binary"),
        (gzip.compress(b"t,x\n"), "gzip"),
    ],
    ids=["nothing", "blank", "bytes", "zeros", "gzip"],
)
def test_what_is_not_text_is_refused(tmp_path, data, cause):
    path = tmp_path / "a.csv"
    path.write_bytes(data)
    with pytest.raises(InputError, match=rf"a\.csv is .*{cause}"):
        read_text(path)


def test_a_wrong_path_is_explained(tmp_path):
    (tmp_path / "paper.toml").write_text(TEXT, encoding="utf-8")
    with pytest.raises(InputError, match=r"no such file\. Did you mean 'paper\.toml'"):
        read_text(tmp_path / "papre.toml")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match=r"cannot be read|no such file"):
        read_text(tmp_path / "paper.toml" / "inside")


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode("utf-16"))))
    assert read_text("-") == TEXT


def test_too_many_lines_are_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "rows", 10)
    path = tmp_path / "a.csv"
    path.write_text("1\n" * 2000)
    with pytest.raises(LimitError, match="limit of 10 rows"):
        read_text(path)
