import codecs
import gzip

import pytest

from stdask.errors import InputError
from stdask.input.text import read_text

TEXT = "# Ångström\nspacing = 0.5\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_marks_and_line_endings_give_the_same_text(tmp_path, encoding, newline):
    path = tmp_path / "é b.txt"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(path, 1000) == TEXT


@pytest.mark.parametrize(
    ("comment", "encoding"), [("アルミ表", "shift_jis"), ("Алюминий", "cp866"), ("café", "cp1252")]
)
def test_a_foreign_comment_leaves_the_data_alone(tmp_path, comment, encoding):
    path = tmp_path / "a"
    path.write_bytes(f"# {comment}\nx = 1\n".encode(encoding))
    assert read_text(path, 1000).split("\n")[1:] == ["x = 1", ""]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (codecs.BOM_UTF8 + b" \r\n", "empty"),
        (b"x" * 101, "limit of 100 bytes"),
        (gzip.compress(b"text", mtime=0), "not a text file"),
        *((TEXT.encode(name), "UTF-16.*save it as UTF-8") for name in ("utf-16", "utf-16-be")),
    ],
)
def test_unusable_content_is_refused(tmp_path, data, cause):
    path = tmp_path / "a.toml"
    path.write_bytes(data)
    with pytest.raises(InputError, match=rf"a\.toml.*{cause}"):
        read_text(path, 100)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent", "no such file"), (".", "directory"), ("x" * 999, "cannot be read")],
)
def test_unusable_paths_are_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / name, 100)
