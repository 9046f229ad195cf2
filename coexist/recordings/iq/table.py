"""Read I and Q from columns of text, as people, programs and spreadsheets save them.

The layout is judged from the first lines. After that, a line that does not fit it is an error that
names the line, because a sample that was skipped would shift all the later ones.
"""

import cmath
import csv
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from coexist.recordings.iq.source import Source, only_rises

_SEPARATORS = (";", "\t", ",", " ")  # a comma comes late, since it may also be the decimal mark
_FIRST_LINES, _LONGEST_LINE, _PIECE = 1000, 2**14, 2**16
# Words in the headings.
_I, _Q = {"i", "re", "real", "inphase"}, {"q", "im", "imag", "imaginary", "quadrature"}
_POLAR = {"mag", "magnitude", "phase", "angle", "db", "dbm"}
_LIKE_A_NUMBER = re.compile(r"(?i)\W?[\d.]+(e|\W|$)|\W?(nan|inf|n/a)$|#")
_THOUSANDS = re.compile(r"\W?[1-9]\d{0,2}([.,]\d{3})+")
_WANTED = "save two columns of plain numbers, headed I and Q"


def is_text(head: bytes) -> bool:
    """Tell lines of text from samples, which have codes that text does not."""
    text = head.decode(_encoding(head), "replace")
    plain = not re.search("[\0-\b\x0e-\x19\x1c-\x1f\x7f]", text)
    return plain and bool(re.search("[ -~][\r\n]", text)) and text.count("\ufffd") < len(text) / 10


def _encoding(head: bytes) -> str:
    return "utf-16" if head.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"


def source(path: Path, head: bytes) -> Source:
    """Describe a table. It is read through once now, for its length and its decimal mark."""
    rows = partial(_rows, path, _encoding(head))
    trials = {mark: dict(islice(rows(mark), _FIRST_LINES)) for mark in _SEPARATORS}
    separator = max(trials, key=lambda mark: sum(map(_has_sample, trials[mark].values())))
    first = trials[separator]
    if not (start := _start(first)):
        raise ValueError(f"{path} is text with no two columns of numbers; {_WANTED}")
    titles = [cells for line, cells in first.items() if line < start]
    data = [cells for line, cells in first.items() if line >= start]
    columns, width = _named(titles) or _unnamed(path, titles, data)
    above = _at(first.get(start - 1, []), columns)
    if above != ["0", "1"] and any(map(_LIKE_A_NUMBER.match, above)):
        start -= 1  # a damaged sample, which must not pass for a title
    timed = 0 not in columns and _number(data[0][0]) is not None  # then a row of totals shows
    pairs = (_at(cells, columns) for line, cells in rows(separator) if line >= start)
    length, decimal = _survey(path, pairs)

    def samples() -> Iterator[complex]:
        for line, cells in rows(separator):
            if line >= start:
                parts = [n for c in _at(cells, columns) if (n := _number(c, decimal)) is not None]
                unlike = len(cells) > width or (timed and cells[0].isalpha())
                if len(parts) < len(columns) or unlike:
                    text = separator.join(cells)
                    raise ValueError(f"{path}: line {line} is no sample: {text!r:.80}; {_WANTED}")
                yield parts[0] + 1j * sum(parts[1:])

    def read() -> Iterator[np.ndarray]:
        values = samples()
        while len(piece := np.fromiter(islice(values, _PIECE), complex)):
            yield piece

    where = " and ".join(f"column {column + 1}" for column in columns)
    return Source((path,), f"text, {where}, from line {start}", length, read)


def _rows(path: Path, encoding: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line that has any, less the empty cells at its end."""
    with path.open(encoding=encoding, errors="replace") as file:
        for line, text in enumerate(iter(partial(file.readline, _LONGEST_LINE), ""), 1):
            if len(text) == _LONGEST_LINE:
                raise ValueError(f"{path}: line {line} is too long for one sample; {_WANTED}")
            cells = text.lstrip("#%").split(separator.strip(" ") or None)
            if '"' in text:
                cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield line, [cell.strip() for cell in cells]


def _number(cell: str, decimal: str = ",") -> complex | None:
    """Read a finite number, real or as in 1+2i. A point is always taken for a decimal mark."""
    text = (cell[:-1].replace(decimal, ".") + cell[-1:]).replace("\N{MINUS SIGN}", "-")
    try:
        number = complex(re.sub(r"(?<=\d)i", "j", text.replace(" ", "")) if "i" in text else text)
    except ValueError:
        return None
    bracketed = "(" in text and not _is_complex(text)  # an accountant's minus, but not Python's
    return number if cmath.isfinite(number) and text not in "jJ" and not bracketed else None


def _has_sample(cells: list[str]) -> bool:
    numbers = [cell for cell in cells if _number(cell) is not None]
    return len(numbers) > 1 or any(map(_is_complex, numbers))


def _is_complex(cell: str) -> bool:
    return cell.rstrip(")").endswith(("i", "j"))


def _at(cells: list[str], columns: list[int]) -> list[str]:
    return [cells[column] for column in columns if column < len(cells)]


def _start(first: dict[int, list[str]]) -> int:
    """Return the first line of samples, or 0. It comes after any headings that name I and Q."""
    headings = max((line for line, cells in first.items() if _named([cells])), default=0)
    lines = [line for line, cells in first.items() if line > headings and _has_sample(cells)]
    if len(lines) > 1 and first[lines[0]][-2:] == ["0", "1"] and not headings:
        # pandas heads unnamed columns with their numbers.
        return lines[not first[lines[0]][0] or "." in "".join(first[lines[1]][-2:])]
    return min(lines, default=0)


def _words(cell: str) -> set[str]:
    spaced = re.sub("(?<=[a-zIQ])(?=[A-Z][a-z])", " ", cell).lower()
    return set(re.findall("[a-z]+", re.sub("in.phase", "inphase", spaced)))


def _named(titles: list[list[str]]) -> tuple[list[int], int] | None:
    """Return the columns that are headed I and Q, and the number of headings."""
    for cells in reversed(titles):
        i, q = (
            [at for at, cell in enumerate(cells) if _words(cell) & own and not _words(cell) & other]
            for own, other in ((_I, _Q), (_Q, _I))
        )
        if len(i) == len(q) == 1:
            return i + q, len(cells)
    return None


def _unnamed(path: Path, titles: list[list[str]], data: list[list[str]]) -> tuple[list[int], int]:
    """Return the columns of numbers that are no time or index, and the number of all columns."""
    if titles and len(titles[-1]) > 1 and any(_words(cell) & _POLAR for cell in titles[-1]):
        raise ValueError(f"{path} has the headings {titles[-1]!s:.80}, not I and Q; {_WANTED}")
    columns = []
    for at, cell in enumerate(data[0]):
        values = [(_number(c) or 0).real for cells in data for c in _at(cells, [at])]
        if _number(cell) is not None and not only_rises(np.array(values)):
            columns.append(at)
    if [_is_complex(cell) for cell in _at(data[0], columns)] not in ([True], [False, False]):
        raise ValueError(
            f"{path} has {len(columns)} column{'s' * (len(columns) != 1)} of numbers besides any "
            f"time or index, and no headings I and Q; {_WANTED}"
        )
    if any(re.fullmatch(r"0\d+", cells[-1]) for cells in data):
        raise ValueError(f"{path} looks like one column with decimal commas; {_WANTED}")
    return columns, len(data[0])


def _survey(path: Path, rows: Iterator[list[str]]) -> tuple[int, str]:
    """Return the number of rows and their decimal mark, unless that may only part the thousands."""
    length, whole, point, fraction, doubtful = 0, False, False, False, ""
    for cells in rows:
        length += 1
        for cell in cells:
            point |= "." in cell
            if "." not in cell and "," not in cell:
                whole = True
            elif not fraction:
                fraction, doubtful = not _THOUSANDS.fullmatch(cell), cell
    if whole and doubtful and not fraction:
        raise ValueError(f"{path}: {doubtful} may be in thousands or a fraction; {_WANTED}")
    return length, "." if point else ","
