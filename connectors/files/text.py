"""Reads a text file in whatever encoding it was saved."""

from __future__ import annotations

import codecs
import contextlib
import logging
import re
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 200 * 2**20

Content = str | bytes
"""Of a file of tables: its text, or the bytes of a workbook."""

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FileError(ValueError):
    """A file cannot be read. The message gives the place, the cause and the mend."""


def read_text(path: Path, encoding: str | None = None, sure: bool = False) -> str:
    """Warns of a code page that it can only guess at, or with `sure` refuses it."""
    with in_file(path):
        return _text_of(path, read_data(path), encoding, sure)


def read_content(path: Path, encoding: str | None = None) -> Content:
    with in_file(path):
        data = read_data(path)
        return data if data.startswith(_WORKBOOKS) else _text_of(path, data, encoding, False)


def content_of(data: bytes) -> Content:
    return data if data.startswith(_WORKBOOKS) else decode(data)


def read_data(path: Path) -> bytes:
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise FileError(f"it has {size / 2**20:.0f} MiB; the limit is {MAX_FILE_BYTES // 2**20}")
    return path.read_bytes()


@contextlib.contextmanager
def in_file(path: Path) -> Iterator[None]:
    """Puts the file's name to whatever goes wrong with it."""
    try:
        yield
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}") from None
    except FileError as error:
        raise FileError(f"{path}: {error}") from None


def _text_of(path: Path, data: bytes, encoding: str | None, sure: bool) -> str:
    text = decode(data, encoding)
    if encoding is None and (line := _doubtful_line(data)):
        doubt = f"line {line} is not UTF-8, and does not look like Windows-1252 either"
        if sure:
            raise FileError(f"{doubt}; save the file as UTF-8")
        log.warning("%s: %s; if names look wrong, give its encoding", path, doubt)
    return text


def _doubtful_line(data: bytes) -> int | None:
    """Western text in a one-byte code page has its accents one or two at a time, and no UTF-8."""
    if data.isascii() or b"\0" in data[:2000]:
        return None
    found = re.search(rb"[\x80-\xff]{4}|[\xc3-\xd1][\x80-\xbf]", data)
    if found is None or data.decode("utf-8", "ignore").encode() == data:
        return None
    return data.count(b"\n", 0, found.start()) + 1


def decode(data: bytes, encoding: str | None = None) -> str:
    """By its mark; else as `encoding`; else as UTF-16 or UTF-8 if it is; else as Windows-1252."""
    if data.startswith((*_WORKBOOKS, b"\x1f\x8b")):
        raise FileError("it is a workbook or an archive, not text; unpack it or save it as text")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise FileError(f"there is no encoding called {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise FileError(f"byte {error.start} is not valid {encoding}") from None
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            text = data.decode("latin-1")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise FileError("it is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")
