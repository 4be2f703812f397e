import codecs
import gzip

import pytest

from hairpin.compiler.text import encoding as text
from hairpin.compiler.text.encoding import TextError, read_text

CLEAN = "first line\nsecond: é 漢 🙂\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (codecs.BOM_UTF32_BE, "utf-32-be"),
    ],
)
def test_encodings_and_line_endings_give_the_clean_text(tmp_path, mark, encoding, newline):
    (tmp_path / "f").write_bytes(mark + CLEAN.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "f") == CLEAN


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("block", range(5, 12))
def test_a_block_may_end_anywhere(tmp_path, monkeypatch, encoding, block):
    monkeypatch.setattr(text, "_BLOCK", block)
    (tmp_path / "f").write_bytes((CLEAN * 9 + "\n").replace("\n", "\r\n").encode(encoding))
    assert read_text(tmp_path / "f") == CLEAN * 9 + "\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("one\ncafé\n".encode("cp1252"), ":2: byte 0xe9 is not UTF-8"),
        (gzip.compress(b"text", mtime=0), ": is compressed with gzip"),
        (b"HAIRPIN\0\1\0\0\0", ": is a compiled image"),
        (CLEAN.encode("utf-16")[:-1], ": is damaged UTF-16"),
        (b"half a file" * 40 + bytes(4096), ": holds a zero byte"),
        (None, ": cannot be read: No such file"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, content, message):
    path = tmp_path / "f"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(TextError) as caught:
        read_text(path)
    assert str(caught.value).startswith(f"{path}{message}")
