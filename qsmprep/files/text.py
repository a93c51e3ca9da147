"""Text, JSON and tables, however an editor or a spreadsheet saved them."""

import codecs
import csv
import io
import json
import re
import unicodedata
from os import PathLike
from pathlib import Path
from typing import Any

from qsmprep.errors import InputError
from qsmprep.files.access import require_content
from qsmprep.files.tables import without_apostrophe

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_DELIMITERS = "\t;,|"
# Not Western European: a word of another alphabet, a character of UTF-8, or an unused byte.
_NOT_WINDOWS_1252 = re.compile(rb"[\xa1-\xff]{3}|[\xc2-\xc5][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")


def read_text(
    path: str | PathLike[str], *, ascii_suffices: bool = False, warnings: list[str] | None = None
) -> str:
    """The file's text, with ``\\n`` for each line end and a space for a no-break space.

    Bytes in a legacy code page are refused, since nothing says which page it is. A caller that
    needs only the ASCII in the file says so, and gets U+FFFD in their place. For a caller that
    takes ``warnings``, text that looks Western European is read as Windows-1252, with a warning.
    """
    require_content(Path(path))
    data = Path(path).read_bytes()
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "replace" if ascii_suffices else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        if warnings is None or encoding != "utf-8" or _NOT_WINDOWS_1252.search(data):
            raise InputError(
                f"{path}, line {line}: byte 0x{data[error.start]:02x} is not {encoding.upper()}, "
                "and the file does not say which code page it uses. Save it as UTF-8."
            ) from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252")
        word = re.findall(r"\w*[^\0-\x7f]\w*", text)[0]
        warnings.append(
            f'{path} is not UTF-8, and was read as Windows-1252: line {line} has "{word}". If '
            "that is misspelt, save the file as UTF-8."
        )
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    text = re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")
    return unicodedata.normalize("NFC", text.replace("\xa0", " "))


def _encoding(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    if data[1:2] == b"\0" and data[:1] != b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"


def read_json(path: str | PathLike[str], *, ascii_suffices: bool = False) -> dict[str, Any]:
    """The object that a JSON file holds."""

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if key in content and content[key] != value:
                raise InputError(f'{path} gives "{key}" two different values. Keep one.')
            content[key] = value
        return content

    text = read_text(path, ascii_suffices=ascii_suffices)
    try:
        content = json.loads(text, object_pairs_hook=without_conflicts, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
            "Mend it there: JSON takes straight double quotes, no comments and no final comma."
        ) from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply. Check that it is the right file.") from None
    if not isinstance(content, dict):
        raise InputError(f'{path} must hold one JSON object, like {{"key": "value"}}.')
    return content


def read_table(
    path: str | PathLike[str], *, warnings: list[str] | None = None
) -> list[dict[str, str]]:
    """The rows under the header, by column name, with spaces around each cell removed.

    Cells may be parted by tabs, semicolons, commas or bars. Blank rows, empty columns, and
    titles or ``#`` comments above the header are skipped. ``warnings`` is as in `read_text`.
    pandas misreads some of these forms without a word (benchmarks/own_tables.py).
    """
    rows = _split(read_text(path, warnings=warnings), path)
    if any(sum(map(bool, cells)) > 1 for _, cells in rows):
        while sum(map(bool, rows[0][1])) == 1:
            del rows[0]
    if not rows:
        raise InputError(f"{path} holds no table. It needs a header row, then one row an entry.")
    (_, header), *body = rows
    for name in filter(None, header):
        if header.count(name) > 1:
            raise InputError(f'{path} has two columns named "{name}". Rename or remove one.')
    # R and pandas write row numbers under an empty first name.
    first_named = next(index for index, name in enumerate(header) if name)
    table = []
    for line, cells in body:
        names = header + [""] * (len(cells) - len(header))
        cells += [""] * (len(header) - len(cells))
        named = list(zip(names, cells, strict=True))[first_named:]
        for name, cell in named:
            if cell and not name:
                raise InputError(
                    f'{path}, line {line}: "{cell}" stands under no column name. Name the '
                    "column, or put quotes around a cell that holds the separator."
                )
        if cells != header:
            table.append({name: cell for name, cell in named if name})
    return table


def _split(text: str, path: str | PathLike[str]) -> list[tuple[int, list[str]]]:
    """The line number and the cells of each row that is not blank."""
    # Blanked rather than cut, to keep the line numbers. Excel may begin with "sep=;".
    text = re.sub(r"\A(?:(?:sep=.|#.*|[ \t]*)\n)+", lambda top: "\n" * top[0].count("\n"), text)
    unquoted = [line for line in re.sub(r'"[^"]*"', "x", text).split("\n") if line.strip()]
    delimiter = max(_DELIMITERS, key=lambda mark: sum(mark in line for line in unquoted))
    text = re.sub(rf'" +(?=[{delimiter}\n]|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [
            (reader.line_num, [without_apostrophe(cell.strip()) for cell in cells])
            for cells in reader
        ]
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: {error}. Check that each quote is closed."
        ) from None
    return [(line, cells) for line, cells in rows if any(cells)]
