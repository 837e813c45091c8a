"""A file's bytes as rows of cells: its encoding and its separator."""

import csv
import io
import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from stat import S_ISREG

from bidtree.topology.datafiles.numbers import as_numbers
from bidtree.topology.datafiles.stamps import read_coded, read_span
from bidtree.topology.parsing.encoding import marked_encoding
from bidtree.topology.parsing.validation import suggestion

MAX_DATA_FILE_MB = 200
MAX_LINES = 5_000_000
MAX_CELLS = 50_000_000
GUESSED_ENCODING = "cp1252"

_SEPARATORS = "\t;|,"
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


@dataclass(frozen=True, eq=False)
class SplitFile:
    """The rows that are not empty, with their cells trimmed."""

    file: str
    rows: list[list[str]]
    lines: list[int]
    separator: str
    encoding: str


def split_file(path: Path, encoding: str | None, decimal: str | None) -> SplitFile:
    file = str(path)
    text, encoding = _decoded(file, _bytes(path), encoding)
    text = _INVISIBLE.sub("", _ODD_SPACE.sub(" ", re.sub(r"\r+\n?", "\n", text)))
    if text.count("\n") > MAX_LINES or max(map(text.count, _SEPARATORS)) > MAX_CELLS:
        raise FileError(file, f"over the limit of {MAX_LINES:,} lines or {MAX_CELLS:,} cells")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        text = text[declared.end() :]
    # Windows programs that take a whole line for one cell put quotes around it.
    sample = _sample(text)
    if sum(bool(re.fullmatch(r'"([^"]|"")*""([^"]|"")*"', s)) for s in sample) > len(sample) / 2:
        text = re.sub(r'(?m)^"(.*)"$', lambda line: line[1].replace('""', '"'), text)
        sample = _sample(text)
    try:
        separator = declared[1] if declared else _separator(sample, decimal)
        numbered = _split(text, separator)
    except (csv.Error, ValueError) as error:
        raise FileError(file, f"not a table: {error}; look for an unclosed quote") from None
    if not numbered:
        raise FileError(file, "the file is empty")
    return SplitFile(
        file, [row for _, row in numbered], [n for n, _ in numbered], separator, encoding
    )


def _bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if not S_ISREG(status.st_mode):
            raise FileError(str(path), "not a plain file")
        if status.st_size > MAX_DATA_FILE_MB * 2**20:
            raise FileError(str(path), f"larger than the limit of {MAX_DATA_FILE_MB} MB")
        return path.read_bytes()
    except FileNotFoundError:
        beside = (other.name for other in path.parent.glob("*"))
        hint = suggestion(path.name, beside, "file is relative to the tree file")
        raise FileError(str(path), f"no such file; {hint}") from None
    except OSError as error:
        raise FileError(str(path), f"cannot be read: {error.strerror}") from None


def _decoded(file: str, data: bytes, given: str | None) -> tuple[str, str]:
    for marks, what in _OTHER_FORMATS.items():
        if data.startswith(marks):
            raise FileError(file, f"the file is {what}")
    encoding = given or marked_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if given or encoding != "utf-8":
            line = data.count(b"\n", 0, error.start) + 1
            raise FileError(file, f"the text is not {encoding}; set encoding", line) from None
        encoding = GUESSED_ENCODING
        text = data.decode(encoding, errors="replace")
    text = text.rstrip("\0")
    if "\0" in text:
        raise FileError(file, "the file is not text; export it as CSV, or set encoding")
    return text, encoding


def _sample(text: str) -> list[str]:
    """Whole lines from the beginning and from the middle, past any titles."""
    reach = 2**17
    lines = text[:reach].split("\n")
    if len(text) > reach:
        lines = lines[:-1][:200] + text[len(text) // 2 :][:reach].split("\n")[1:-1][:200] or lines
    return [line for line in lines[:400] if line.strip()]


def _separator(sample: list[str], decimal: str | None) -> str:
    """A character, a space for columns lined up by spaces, or nothing for a single column."""
    data = [line for line in sample if re.search(r"\d", line) and line[0] != "#"] or sample
    split = {
        each: [next(csv.reader([line], delimiter=each)) for line in data] for each in _SEPARATORS
    }
    shares = {
        each: sum(len(row) > 1 for row in rows) / max(len(data), 1) for each, rows in split.items()
    }
    best = max(shares.values())
    if not data or best < 0.5:
        spaced = sum(len(line.split()) > 1 and _all_typed(line) for line in data)
        return " " if spaced > len(data) / 2 else ""
    # Decimal commas and names such as `BZN|NL` are in every line too, but cut values apart.
    common = [each for each in _SEPARATORS if shares[each] >= 0.7 * best]
    separator = max(common, key=lambda each: _typed_characters(split[each][-30:]))
    if separator == "," and decimal != "point" and _one_column(sample, data):
        return ""
    if separator == "," and decimal != "point" and all(map(_spaced_decimals, data[-3:])):
        return " "
    return separator


def _typed_characters(rows: list[list[str]]) -> int:
    cells = (cell.strip() for row in rows for cell in row)
    return sum(len(cell) for cell in cells if as_numbers(cell) or read_span(cell))


def _all_typed(line: str) -> bool:
    cells = _spaced(line)
    return not as_numbers(line.strip()) and all(as_numbers(c) or read_span(c) for c in cells)


def _spaced_decimals(line: str) -> bool:
    return ", " not in line and len(_spaced(line)) > 1 and _all_typed(line)


def _one_column(sample: list[str], data: list[str]) -> bool:
    """Whether lines such as `0,25` are single numbers."""
    numbers = [line.strip() for line in data if "comma" in as_numbers(line.strip())]
    if len(numbers) < 0.6 * len(data):
        return False
    above = sample[: [line.strip() for line in sample].index(numbers[0])]
    if all("," in number for number in numbers) and above and above[-1].count(",") == 1:
        return False
    firsts = [number.partition(",")[0] for number in numbers]
    counts = all(a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(firsts))
    return bool(above) or not ((counts and len(firsts) > 2) or all(map(read_coded, firsts)))


def _spaced(line: str) -> list[str]:
    """A date stays with its time, and a header with its unit."""
    return re.split(r"\s+(?![\s\[(]|\d\d?:\d\d)", line.strip())


def _split(text: str, separator: str) -> list[tuple[int, list[str]]]:
    if separator in ("", " "):
        lines = enumerate(text.split("\n"), 1)
        cells = _spaced if separator else lambda line: [line.strip().strip('"').strip()]
        return [(number, row) for number, line in lines if any(row := cells(line))]
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    numbered, line = [], 1
    for raw in reader:
        if any(row := [cell.strip() for cell in raw]):
            numbered.append((line, row))
        line = reader.line_num + 1
    return numbered
