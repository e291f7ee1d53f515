import codecs
import gzip
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mosaic_compile.errors import UsageError
from mosaic_compile.eval.text import MAX_BYTES, first_tokens, read_text, remarks

UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "sample.txt"

    def read(data, encoding=None):
        path.write_bytes(data)
        return read_text(path, encoding)

    return read


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_every_form_of_unicode_and_line_end(read, text, encoding, mark):
    for sample in (text, "Паром уходит\nв шесть.", "渡船は六時に出る。\n🚢"):
        for end in ("\n", "\r\n", "\r", "\r\r\n"):
            data = (mark + sample.replace("\n", end)).encode(encoding)
            assert read(data) == read(data, encoding[:6].rstrip("-")) == sample


def test_joined_decomposed_and_dos_files(read, text):
    assert read(text.encode("utf-8-sig") * 2) == text * 2
    assert read(unicodedata.normalize("NFD", text).encode()) == text
    assert read(text.encode() + b"\x1a") == text


def test_white_space_is_kept_except_at_the_end(read):
    text = read(" = Ferry = \n \nsix\xa0o'clock \n  \n\n".encode())
    assert text == " = Ferry = \n \nsix\xa0o'clock"
    assert "no-break spaces, from line 3" in remarks(text)[0] and not remarks("plain words")


@pytest.mark.parametrize("page", ["cp1252", "cp850", "mac-roman"])
def test_a_code_page_is_read_when_named_and_never_guessed(read, text, page):
    data = ("Notes\r\n" + text).encode(page)
    assert read(data, page) == "Notes\n" + text
    with pytest.raises(UsageError, match=rf"line 2\).*ambiguous.*café[^']*' in {page}.*--encoding"):
        read(data)


@pytest.mark.parametrize(
    ("data", "encoding", "cause"),
    [
        (b"", None, "is empty"),
        (codecs.BOM_UTF16_LE, None, "is empty"),
        (b" \r\n\t", None, "empty, but for white space"),
        (gzip.compress(b"words", mtime=0), None, "gzipped"),
        (b"%PDF-1.7 words", None, "a PDF"),
        (b"one\ntwo\0\1three", None, r"line 2 holds the control character U\+0000"),
        ("Паром".encode("utf-16-le"), None, "another encoding"),
        ("two words".encode("utf-16")[:-1], None, "marked as utf-16-.e, but is damaged"),
        ("café".encode("utf-8-sig"), "cp1252", "byte-order mark of utf-8, not cp1252"),
        (b"caf\xe9", "utf-8", "not utf-8 text: see byte 0xE9 on line 1"),
        ("crème\nbrûl".encode() + b"\xe9e", None, "mixes UTF-8 with another encoding.*0xE9 on line 2"),
        (b"words", "klingon", "Unknown encoding 'klingon'"),
        (b"words", "base64", "Unknown encoding 'base64'"),
    ],
)
def test_a_refusal_names_its_cause(read, data, encoding, cause):
    with pytest.raises(UsageError, match=cause):
        read(data, encoding)


def test_missing_and_oversized_files(tmp_path):
    with pytest.raises(UsageError, match=r"Cannot read the text file .*absent"):
        read_text(tmp_path / "absent")
    with open(tmp_path / "large", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(UsageError, match="limit of 256 MiB"):
        read_text(tmp_path / "large")


@given(st.sampled_from([b"", codecs.BOM_UTF8, codecs.BOM_UTF16_BE]), st.binary())
def test_any_bytes_give_text_or_a_usage_error(read, mark, data):
    try:
        text = read(mark + data)
    except UsageError as error:
        assert "sample.txt" in str(error)
    else:
        assert text.strip() and not {"\0", "\r", "\ufeff"} & set(text)


def test_only_the_start_of_a_long_text_is_tokenised():
    sizes = []

    def by_word(text, verbose):
        sizes.append(len(text))
        return {"input_ids": [len(word) for word in text.split()]}

    assert first_tokens(by_word, ("x" * 49 + " ") * 100_000, 100) == ([49] * 100, False)
    assert max(sizes) < 50_000
    assert first_tokens(by_word, "a bb ccc", 3) == ([1, 2, 3], True)
    assert first_tokens(by_word, "a bb ccc", 2) == ([1, 2], False)
