"""Tab-separated tables, as BIDS wants them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from math import isfinite
from numbers import Integral, Real
from typing import Any

MISSING = "n/a"
_NEEDS_QUOTES = re.compile(r'[\t\n\r"]')


def tsv_bytes(columns: Sequence[str], rows: Iterable[Sequence[Any] | Mapping[str, Any]]) -> bytes:
    """A UTF-8 table. A row lists its cells in order, or maps column names to them.

    None, NaN, infinity, empty text and absent keys become n/a. Floats keep seven digits.
    """
    lines = ["\t".join(map(_cell, columns))]
    for row in rows:
        cells = [row.get(column) for column in columns] if isinstance(row, Mapping) else row
        if len(cells) != len(columns):
            raise ValueError(f"a row has {len(cells)} cells for {len(columns)} columns")
        lines.append("\t".join(map(_cell, cells)))
    return ("\n".join(lines) + "\n").encode(errors="backslashreplace")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        if _NEEDS_QUOTES.search(value):
            return '"' + value.replace('"', '""') + '"'
        return value or MISSING
    if value is None:
        return MISSING
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value) + 0.0:.7g}" if isfinite(value) else MISSING
    return _cell(str(value))
