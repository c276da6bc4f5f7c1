"""A small text file, however it was saved."""

import codecs
import os
import re

from bridge.errors import InputError

MAX_FILE_BYTES = 1 << 20
MAX_LINE_CHARACTERS = 1 << 16

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: str | os.PathLike[str]) -> str:
    """The file's text, with plain newlines and no byte order mark."""
    return text_of(read_bytes(path), path)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: is larger than the limit of {MAX_FILE_BYTES:,} bytes")
    return data


def text_of(data: bytes, path: str | os.PathLike[str]) -> str:
    text = _decode(data)
    if text is None or "\0" in text:
        raise InputError(f"{path}: is not a text file; save it as UTF-8 text")
    # Files that were joined together have a mark at the start of each.
    text = re.sub("(?m)^\ufeff+", "", re.sub(r"\r{1,2}\n|\r", "\n", text.rstrip("\x1a")))
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path}:{number}: the line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters"
            )
    return text


def encoding_of(start: bytes) -> str | None:
    """The encoding that a file's first four bytes show, by a mark or by UTF-16's zeros."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if 0 in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def _decode(data: bytes) -> str | None:
    marked = encoding_of(data)
    for encoding in [marked] if marked else ["utf-8", "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None
