"""Tables of numbers in text, as spreadsheets, MATLAB, pandas, R and people write them."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.wording import listed

# A spreadsheet's #N/A or #REF!, in any language, is a fault and no comment.
_FAULT = (
    r"#(?:(?i:\w/\w|N\.?[ABDV]\.?|NAN|GETTING_DATA)(?![^\s,;|\"'])|[¡¿]?[^\W_a-z][^\sa-z,;#]*[!?])"
)
_COMMENT = re.compile(rf"(?!{_FAULT})#.*|^\s*(%|//|```).*")
# What stands where a number was meant: such a fault, a missing value, or a mistyped fraction.
_FAILED_NUMBER = re.compile(rf"{_FAULT}|(?i:N/?A|NULL|NONE|Err:\d+)|[-+]?[\dOo]*\.\d\S*")
_WORD = re.compile(r"""[^\s,;|"'\[\]]+""")
# How a table of one column writes an empty cell, to tell it from a blank line.
_EMPTY_CELL = '""'
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_INDEX_NAME = re.compile(
    r"(frames?|index|idx|t|time|timestamps?|unnamed: 0)"
    r"[ _.]?(index|idx|id|number|num|no\.?|nr\.?|[(\[]?(m?s|sec|seconds)[)\]]?)?",
    re.I,
)
# Brackets come from MATLAB and JSON; the rest, from word processors and web pages.
_TIDY = str.maketrans({"[": None, "]": None, "\u2212": "-", "\u200b": None, "\ufeff": None})
# East Asian keyboards type ASCII in full width.
_TIDY |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF3B)}


class _Line(NamedTuple):
    number: int
    text: str


def parse_table(text: str, name: object, most_values: int) -> Array:
    """Return the numbers as float64 `(lines, columns)`.

    Titles, a header, comments, blank lines and labelled columns of frame numbers or times are
    left out.
    Anything else that is no number is an error that names its line.
    """
    lines = [
        _Line(number, content)
        for number, line in enumerate(text.translate(_TIDY).split("\n"), 1)
        if _WORD.search(content := _COMMENT.sub("", line)) or line == _EMPTY_CELL
    ]
    first = next((at for at, line in enumerate(lines) if not _is_heading(line.text)), None)
    if first is None:
        raise NoraError(f"{name} holds no table of numbers; check that it is the right file.")
    headings, lines = lines[:first], lines[first:]
    delimiter = _delimiter(lines[0].text)
    columns = len(_cells(lines[0].text, delimiter))
    if len(lines) * columns > most_values:
        raise NoraError(f"{name} has more than the limit of {most_values:,} values; shorten it.")
    decimal_comma = _has_decimal_comma(lines, delimiter, name)
    table = np.array(list(_rows(lines, delimiter, decimal_comma, name)))
    header = headings[-1].text if headings else ""
    names = [name for cell in _cells(header, delimiter) if (name := cell.strip())]
    if _has_unnamed_index(names, table, header):
        table = table[:, 1:]
    if len(names) == table.shape[1] > 1:
        kept = [at for at, label in enumerate(names) if not _is_index(label, table[:, at], name)]
        table, names = table[:, kept], [names[at] for at in kept]
    if not table.size:
        raise NoraError(
            f"{name} holds only frame numbers or times; check that it is the right file."
        )
    _check_column_order(names[-table.shape[1] :], name)
    return table


def counts_up(values: Array) -> bool:
    """Whether `values` are 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(len(values) and values[0] in (0, 1) and (np.diff(values) == 1).all())


def _number(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        return None


def _is_heading(line: str) -> bool:
    """A line with one typo in it is still data, so that it gets an error and is not skipped."""
    words = _WORD.findall(line)
    numbers = [number for word in words if (number := _number(word)) is not None]
    if not words or any(re.match(_FAULT, word) for word in words):
        return False
    if not numbers and all(map(_FAILED_NUMBER.fullmatch, words)):
        return False
    if _number(words[0]) is not None:
        # pandas numbers the columns.
        is_numbering = len(numbers) == len(words) and counts_up(np.array(numbers))
        return (_has_corner(line) and is_numbering) or 2 * len(numbers) < len(words)
    if len(numbers) == len(words) - 1 and counts_up(np.array(numbers)):
        return _INDEX_NAME.fullmatch(words[0]) is not None or len(words) == 2
    return 2 * len(numbers) < len(words) or (2 * len(numbers) == len(words) and line[0].isalpha())


def _has_corner(header: str) -> bool:
    """pandas and R leave the corner above their index empty."""
    return re.match(r'("")?[,;\t]', header) is not None


def _delimiter(line: str) -> str | None:
    """Return what parts the cells of a line of data, or None for any run of spaces."""
    inner = line.strip().strip(",;|").strip()
    for delimiter in ";\t|":
        if delimiter in inner and not re.search(rf",\s*\{delimiter}", inner):
            return delimiter
    if "," in inner and not re.search(r"\d\s+\d", inner):
        return ","
    return None


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.strip().strip(",;|" if delimiter != "\t" else ";").strip()
    if delimiter is None:
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    if '"' in line or "'" in line or "=" in line:
        # Spreadsheets guard text as '12 or ="12".
        cells = [cell.strip().lstrip("=").strip("\"'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
    return cells


def _has_decimal_comma(lines: list[_Line], delimiter: str | None, name: object) -> bool:
    """Refuse a file in which every mark could as well group thousands."""
    # With semicolons between the cells, a point may group thousands too.
    for mark in ",." if delimiter == ";" else ",":
        marked = (
            (line.number, cell.strip())
            for line in lines
            if mark in line.text and (delimiter != mark or '"' in line.text)
            for cell in _cells(line.text, delimiter)
            if mark in cell
        )
        first = next(marked, None)
        if first is None:
            continue
        if _GROUPED[mark].fullmatch(first[1]) and all(
            _GROUPED[mark].fullmatch(cell) for _, cell in marked
        ):
            raise _fraction_or_thousands(*first, name)
        return mark == ","
    return False


def _rows(
    lines: list[_Line], delimiter: str | None, decimal_comma: bool, name: object
) -> Iterator[Array]:
    columns = None
    for number, text in lines:
        cells = _cells(text, delimiter) or [""]
        if decimal_comma and "." in text:
            _check_no_thousands(cells, number, name)
        words = [cell.replace(",", ".") for cell in cells] if decimal_comma else cells
        try:
            row = np.array([float(word) for word in words])
        except ValueError:
            place = next(at for at, word in enumerate(words) if _number(word) is None)
            cell = cells[place].strip()
            found = f"is {cell[:40]!r}, which is no number" if cell else "is empty"
            raise NoraError(
                f"Value {place + 1} on line {number} of {name} {found}; correct or remove it."
            ) from None
        columns = columns or len(row)
        if len(row) != columns:
            raise NoraError(
                f"Line {number} of {name} has {len(row)} values, but line {lines[0].number} has "
                f"{columns}; give the same number on every line."
            )
        yield row


def _check_no_thousands(cells: list[str], number: int, name: object) -> None:
    if grouped := next((cell for cell in cells if _GROUPED["."].fullmatch(cell.strip())), None):
        raise _fraction_or_thousands(number, grouped, name)


def _fraction_or_thousands(number: int, cell: str, name: object) -> NoraError:
    return NoraError(
        f"On line {number} of {name}, {cell} could be a fraction or a number of thousands; "
        "save it with no thousands separator and with commas between values."
    )


def _has_unnamed_index(names: list[str], table: Array, header: str) -> bool:
    """Whether the first column counts the lines, and the header names all columns but that one."""
    if not 0 < len(names) == table.shape[1] - 1:
        return False
    if _has_corner(header):
        return bool((np.diff(table[:, 0]) > 0).all())
    return len(names) > 1 and counts_up(table[:, 0])


def _is_index(label: str, values: Array, name: object) -> bool:
    """Whether a column, wherever it stands, holds frame numbers or times by its label."""
    if not _INDEX_NAME.fullmatch(label):
        return False
    if label.lower() == "t":  # It may just be the twentieth letter.
        return counts_up(values) or bool(values[0] == 0 and (np.diff(values) > 0).all())
    if not (np.diff(values) > 0).all():
        raise NoraError(
            f"The column {label} of {name} does not rise from line to line; give each frame one "
            "line, in order, with all its values."
        )
    return True


def _check_column_order(names: list[str], name: object) -> None:
    """Columns are read by position, so refuse a header that numbers them in another order."""
    parts = [found.groups() for cell in names if (found := re.fullmatch(r"(\D+)(\d+)", cell))]
    numbers = [int(number) for _, number in parts]
    is_series = len(parts) == len(names) and len({stem for stem, _ in parts}) == 1
    if is_series and numbers != sorted(numbers):
        raise NoraError(
            f"The columns of {name} are out of order ({listed(names, 6)}); put them in order."
        )
