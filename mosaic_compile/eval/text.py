"""Reads a text file as people save it, and cuts its tokens into sliding windows."""

import codecs
import dataclasses
import os
import re
import unicodedata
from typing import Any

from mosaic_compile.errors import UsageError

MAX_BYTES = 1 << 28
MIN_TOKENS = 16

# UTF-32 LE comes first, because its mark begins with that of UTF-16 LE.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CONTAINERS = {b"%PDF-": "a PDF", b"PK\3\4": "a ZIP or Office file", b"\x1f\x8b": "gzipped", b"{\\rtf": "RTF"}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac-roman", "cp850", "cp932", "gbk")
_CONTROL = re.compile("[\0-\x06\x0e-\x19\x1c-\x1f]")  # Bell, backspace and escape do occur in logs.
_NAME_IT = "Name its encoding with --encoding (encoding= in Python), or save it as UTF-8."


def read_text(path: os.PathLike[str], encoding: str | None = None) -> str:
    """The file's text, in composed form (NFC), with `\\n` line ends and no white space at its end.

    Other white space is kept, since a model reads it: WikiText ends each line with a space.
    """
    name = os.fspath(path)
    try:
        with open(name, "rb") as file:
            data = b"" if (large := os.path.getsize(name) > MAX_BYTES) else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"Cannot read the text file {name}: {error.strerror}.") from None
    if large or len(data) > MAX_BYTES:
        raise UsageError(f"{name} is over the limit of {MAX_BYTES >> 20} MiB. Give the start of it.")
    for magic, kind in _CONTAINERS.items():
        if data.startswith(magic):
            raise UsageError(f"{name} is {kind}, not plain text. Extract its text first.")
    text = re.sub("\r+\n|\r", "\n", _decode(name, data, encoding))
    if control := _CONTROL.search(text):
        raise UsageError(
            f"{name} is not plain text, or is in another encoding: line {_line(text[: control.start()])} "
            f"holds the control character U+{ord(control[0]):04X}. {_NAME_IT}"
        )
    # Joined files keep their marks, and DOS tools end a file with Ctrl-Z.
    text = unicodedata.normalize("NFC", text.replace("\ufeff", "").removesuffix("\x1a"))
    if not text.strip():
        raise UsageError(f"{name} is empty{', but for white space' if text else ''}. Give a file with text.")
    return text.rstrip()


def _decode(name: str, data: bytes, given: str | None) -> str:
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    if given is not None:
        given = _codec(given)
        if marked and not marked.startswith(given.removesuffix("-sig")):
            raise UsageError(
                f"{name} has the byte-order mark of {marked}, not {given}. Leave the encoding out."
            )
    encoding = marked or given
    if encoding in (None, "utf-16", "utf-32"):
        encoding = _unmarked_wide(data) or encoding
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = _line(data[: error.start].decode(encoding or "utf-8", "replace"))
        where = f"byte 0x{data[error.start]:02X} on line {line}"
        if marked:
            raise UsageError(
                f"{name} is marked as {marked}, but is damaged at {where}. Save it again."
            ) from None
        if given or b"\0" in data:
            raise UsageError(f"{name} is not {encoding or 'plain'} text: see {where}. {_NAME_IT}") from None
        if _mostly_utf8(data):
            raise UsageError(f"{name} mixes UTF-8 with another encoding. Correct {where}.") from None
        raise UsageError(
            f"{name} is not UTF-8 ({where}), and its code page is ambiguous: the text there reads "
            f"{_readings(data, error.start)}. {_NAME_IT}"
        ) from None


def _codec(encoding: str) -> str:
    try:
        "".encode(encoding)
        return codecs.lookup(encoding).name
    except (LookupError, TypeError, ValueError):
        raise UsageError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16, cp1252 or cp1251.") from None


def _unmarked_wide(data: bytes) -> str | None:
    """The form of UTF-16 or UTF-32 in which the file has spaces or line ends, if there is just one."""
    for forms in (("utf-32-le", "utf-32-be"), ("utf-16-le", "utf-16-be")) if b"\0" in data else ():
        texts = {form: data[: 1 << 16].decode(form, "replace") for form in forms}
        fitting = [
            form
            for form, text in texts.items()
            if re.search("[ \r\n]", text) and "\0" not in text and "\ufffd" not in text[:-1]
        ]
        if len(fitting) == 1:
            return fitting[0]
    return None


def _mostly_utf8(data: bytes) -> bool:
    text = data.decode("utf-8", "replace")
    return len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd")


def _readings(data: bytes, position: int) -> str:
    """The words around a byte, in each common code page that reads them in another way."""
    words = data[max(0, position - 12) : position].split(b"\n")[-1] + data[position:][:12].splitlines()[0]
    readings: dict[str, str] = {}
    for page in _CODE_PAGES:
        readings.setdefault(words.decode(page, "replace").strip(), page)
    return ", ".join(f"{text!r} in {page}" for text, page in readings.items())


def _line(before: str) -> int:
    return len(re.findall("\r\n|\r|\n", before)) + 1


def remarks(text: str) -> list[str]:
    """What moves the perplexity, and cannot be seen in an editor."""
    if (first := text.find("\xa0")) < 0:
        return []
    return [f"The text has no-break spaces, from line {_line(text[:first])} on. They are not read as spaces."]


def first_tokens(tokenizer: Any, text: str, count: int) -> tuple[list[int], bool]:
    """At most `count` tokens, and whether they are the whole text. Little more than that is tokenised."""
    size = 8 * count + 1024
    while True:
        ids = list(tokenizer(text[:size], verbose=False)["input_ids"])
        if size >= len(text) or len(ids) > count + 64:  # The cut may change the last few tokens.
            return ids[:count], len(ids) <= count
        size *= 4


@dataclasses.dataclass(frozen=True)
class Window:
    """The model reads the tokens from `start` to `stop`, and its predictions of the last `scored` count."""

    start: int
    stop: int
    scored: int


def sliding_windows(tokens: int, length: int, stride: int) -> list[Window]:
    """Windows of one length that score each token but the first once. `stride` is below `length`."""
    stops = [*range(length, tokens, stride), tokens]
    return [
        Window(max(0, stop - length), stop, stop - previous)
        for previous, stop in zip([1, *stops], stops, strict=False)
    ]
