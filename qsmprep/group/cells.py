"""What the cells of a user's table mean: missing, a number, or the level of a category."""

import re
from collections.abc import Collection, Iterable
from math import isfinite

from qsmprep.lists import grouped

# As BIDS, R, pandas, Excel, databases and SPSS write it. "None" may be a level, as of medication.
_MISSING = frozenset({"", "n/a", "na", "nan", "<na>", "#n/a", "null", "#null!", "."})
_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?", re.ASCII)
# 1,234 and 1.234 are near one or above a thousand, by the habit of whoever wrote them.
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}([ '’\u202f.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII
)


def is_missing(cell: str | None) -> bool:
    return cell is None or cell.casefold() in _MISSING


def number(cell: str) -> float | None:
    """The value of a cell that is written with a decimal point, or None."""
    return float(cell) if _PLAIN.fullmatch(cell) and isfinite(float(cell)) else None


def with_decimal_points(cells: Collection[str]) -> tuple[dict[str, str], str | None]:
    """How a column's numbers are spelt plainly, and a cell that could be two numbers, if any.

    ``1,234`` is settled by the column's other cells. ``1.234`` is as BIDS has it, unless they
    have decimal commas. A column that is mostly text is left as it is.
    """
    texts = {cell: cell.replace("−", "-") for cell in cells}
    open_to_doubt = {cell: text for cell, text in texts.items() if _EITHER_WAY.fullmatch(text)}
    read = {cell: _read(text) for cell, text in texts.items() if cell not in open_to_doubt}
    plain = {cell: found[0] for cell, found in read.items() if found}
    if 2 * (len(plain) + len(open_to_doubt)) < len(texts):
        return {}, None
    marks = {found[1] for found in read.values() if found} - {""}
    if not marks and not any("," in text for text in open_to_doubt.values()):
        marks = {"."}
    for cell, text in open_to_doubt.items():
        # One slip of the finger among decimal points must not become a thousand times as large.
        if marks != {text[-4]} and not (marks and _has_thousands(texts.values(), text[-4])):
            return {}, cell
        plain[cell] = text.replace(text[-4], "." if text[-4] in marks else "")
    return plain, None


def _read(text: str) -> tuple[str, str] | None:
    """A number's plain spelling, and the decimal mark that it shows."""
    if _PLAIN.fullmatch(text):
        return text, "." if "." in text else ""
    if _DECIMAL_COMMA.fullmatch(text):
        return text.replace(",", "."), ","
    if thousands := _GROUPED.fullmatch(text):
        bare = text.replace(thousands[1], "")
        implied = {".": ",", ",": "."}.get(thousands[1], "")
        return bare.replace(",", "."), next((mark for mark in ".," if mark in bare), implied)
    return None


def _has_thousands(texts: Iterable[str], mark: str) -> bool:
    matches = (_GROUPED.fullmatch(text) for text in texts if not _EITHER_WAY.fullmatch(text))
    return any(match and match[1] == mark for match in matches)


def loose(name: str) -> str:
    """What ``participant_id``, ``Participant ID`` and ``participant.id`` have in common."""
    return re.sub(r"(?<=\w)[\s_.-]+(?=\w)", "", name.casefold())


def look_alikes(levels: Iterable[str]) -> list[list[str]]:
    """The sets of levels that differ only in case or spaces."""
    alike = grouped(sorted(set(levels)), lambda level: "".join(level.casefold().split()))
    return [same for same in alike.values() if len(same) > 1]
