"""A file's bytes as clean text, a piece at a time, so that no size of file fills the memory."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from stat import S_ISREG

from bidtree.topology.parsing.encoding import marked_encoding
from bidtree.topology.parsing.validation import suggestion

MAX_DATA_FILE_MB = 200
GUESSED_ENCODING = "cp1252"
PIECE_BYTES = 2**16

_LONGEST_LINE = 2**24
_ODD_SPACE = re.compile("[\u00a0\u2009\u202f]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_OTHER_FORMATS = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "a workbook or an archive; save the table as CSV",
    (b"\x1f\x8b",): "compressed; unpack it",
    (b"%PDF", b"<?xml", b"<!DOC", b"<!doc", b"<html", b'{"', b"{\n", b"[{"): (
        "not a table of text; export it as CSV"
    ),
}


class FileError(ValueError):
    """A file cannot be read without guessing. The message names the option that settles it."""

    def __init__(self, file: str, message: str, line: int | None = None) -> None:
        super().__init__(f"{file}, line {line}: {message}" if line else f"{file}: {message}")


class EncodingError(FileError):
    """The bytes are not text in the encoding that was tried."""


def size_and_encoding(path: Path) -> tuple[int, str]:
    """The file's size in bytes, and the encoding that its beginning shows."""
    try:
        status = path.stat()
    except OSError as error:
        raise _unreadable(path, error) from None
    if not S_ISREG(status.st_mode):
        raise FileError(str(path), "not a plain file")
    if status.st_size > MAX_DATA_FILE_MB * 2**20:
        raise FileError(str(path), f"larger than the limit of {MAX_DATA_FILE_MB} MB")
    beginning = next(_bytes(path), b"")
    for marks, what in _OTHER_FORMATS.items():
        if beginning.startswith(marks):
            raise FileError(str(path), f"the file is {what}")
    return status.st_size, marked_encoding(beginning)


def pieces(path: Path, encoding: str, errors: str) -> Iterator[str]:
    """One piece of whole lines for each `PIECE_BYTES`, with `\\n` for every end of a line."""
    rest = ""
    for text in _decoded(path, encoding, errors):
        rest += text
        # A `\r` at the very end may be the first half of `\r\n`.
        end = max(rest.rfind("\n"), rest.rstrip("\r").rfind("\r")) + 1
        yield _cleaned(path, rest[:end])
        rest = rest[end:]
        if len(rest) > _LONGEST_LINE:
            raise FileError(str(path), f"not a table: a line is over {_LONGEST_LINE:,} characters")
    yield _cleaned(path, rest.rstrip("\0"))


def _cleaned(path: Path, text: str) -> str:
    if "\0" in text:
        raise FileError(str(path), "the file is not text; export it as CSV, or set encoding")
    text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
    if text.isascii() and "\x1a" not in text:
        return text
    return _INVISIBLE.sub("", _ODD_SPACE.sub(" ", text))


def _decoded(path: Path, encoding: str, errors: str) -> Iterator[str]:
    codec = codecs.lookup(encoding).name
    marks = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE
    if codec in ("utf-16", "utf-32") and not next(_bytes(path), b"").startswith(marks):
        codec += "-le"
    decoder, line = codecs.getincrementaldecoder(codec)(errors), 1
    try:
        for data in _bytes(path):
            yield decoder.decode(data)
            line += data.count(b"\n")
        yield decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
        raise EncodingError(str(path), f"the text is not {encoding}; set encoding", line) from None


def _bytes(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            while data := file.read(PIECE_BYTES):
                yield data
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: OSError) -> FileError:
    if not isinstance(error, FileNotFoundError):
        return FileError(str(path), f"cannot be read: {error.strerror}")
    beside = (other.name for other in path.parent.glob("*"))
    hint = suggestion(path.name, beside, "file is relative to the tree file")
    return FileError(str(path), f"no such file; {hint}")
