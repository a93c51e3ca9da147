"""A map's published tables, such as its regions', laid out from their columns and sidecars."""

import csv
import io
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from math import floor, log10
from statistics import median_high
from typing import Any, NamedTuple

from qsmprep.derivatives.record import MapRecord
from qsmprep.derivatives.runs import Run
from qsmprep.files.filenames import beside, split_name
from qsmprep.files.tables import without_apostrophe
from qsmprep.reports.pages import capitalised

_MOST_COLUMNS = 12  # that fit across A4, beside the names
_STATISTIC = re.compile(r"(.+)_(?:mean|median|sd)(_.+|)")


class Column(NamedTuple):
    name: str
    heading: str
    description: str
    cells: list[str]


class ValueTable(NamedTuple):
    path: str
    map: MapRecord | None
    reference: str | None
    rows: list[dict[str, str]]
    # Each part fits across a page. Its columns are by the heading of their quantity, or by "".
    parts: list[dict[str, list[Column]]]

    @property
    def columns(self) -> list[Column]:
        return [column for part in self.parts for own in part.values() for column in own]


def value_tables(run: Run) -> dict[str, list[ValueTable]]:
    """By title, the atlases' first; under each, the methods' tables in the order of their maps."""
    tables, paths = defaultdict(list), run.outputs("_stats.tsv")
    by_map = [path for own in run.maps.values() for path in paths if path in own.files]
    for path in sorted(dict.fromkeys([*by_map, *paths]), key=lambda path: "_seg-" not in path):
        if (data := run.read(path)) is None:
            continue
        entities, (sidecar, columns, rows) = split_name(path)[0], parse_table(run, path, data)
        names = [name for name in columns if name not in ("index", "name")]
        parts = list(_parts(_by_quantity(names, rows, sidecar)))
        kind = capitalised(entities.get("label", "value"))
        title = f"Regions of {entities['seg']}" if "seg" in entities else f"{kind}s"
        reference = sidecar.get("ReferenceRegion")
        tables[title].append(ValueTable(path, run.map_of(path), reference, rows, parts))
    return dict(tables)


def parse_table(
    run: Run, path: str, data: bytes
) -> tuple[dict[str, Any], Sequence[str], list[dict[str, str]]]:
    """A published table's sidecar, columns and rows. Only the names are a user's text."""
    sidecar = beside(path, ".json").as_posix()
    listed = run.read(sidecar) if sidecar in run.record.outputs else None
    reader = csv.DictReader(io.StringIO(data.decode(), newline=""), delimiter="\t")
    rows = [row | {"name": without_apostrophe(row["name"])} for row in reader]
    return json.loads(listed or "{}"), reader.fieldnames or (), rows


def _by_quantity(
    names: Sequence[str], rows: Sequence[Mapping[str, str]], sidecar: Mapping[str, Any]
) -> dict[str, list[Column]]:
    """``chi_mean_ppm`` makes a quantity of every ``chi_*_ppm``. The other columns come last."""

    def told(name: str, key: str) -> str:
        return sidecar.get(name, {}).get(key, "")

    def column(name: str, words: str, units: str, like: Sequence[str]) -> Column:
        heading = words.upper() if words in ("sd", "se") else capitalised(words.replace("_", " "))
        decimals = _decimals([row[other] for row in rows for other in like])
        cells = [_rounded(row[name], decimals) for row in rows]
        return Column(name, _with_units(heading, units), told(name, "Description"), cells)

    quantities = {found.groups(): None for found in filter(None, map(_STATISTIC.fullmatch, names))}
    members, columns = defaultdict[tuple[str, ...], list[str]](list), {}
    for name in names:
        owners = [q for q in quantities if name.startswith(f"{q[0]}_") and name.endswith(q[1])]
        members[max(owners, key=lambda owner: len("".join(owner)), default=())].append(name)
    for stem, ending in quantities:
        own, mean = members[stem, ending], f"{stem}_mean{ending}"
        words = re.match(r"Mean (.+?)(,|\.?$)", told(mean, "Description"))
        units = next(filter(None, (told(name, "Units") for name in own)), ending[1:])
        heading = _with_units(capitalised(words[1]) if words else stem, units)
        columns[_with_units(stem, units) if heading in columns else heading] = [
            column(name, name.removeprefix(f"{stem}_").removesuffix(ending), "", own)
            for name in own
        ]
    columns[""] = [
        column(name, name.removesuffix(f"_{_in_a_name(units)}"), units, [name])
        for name in members[()]
        for units in [told(name, "Units")]
    ]
    return columns


def _parts(quantities: Mapping[str, list[Column]]) -> Iterator[dict[str, list[Column]]]:
    part: dict[str, list[Column]] = {}
    for heading, columns in quantities.items():
        for start in range(0, len(columns), _MOST_COLUMNS):
            added = columns[start : start + _MOST_COLUMNS]
            if sum(map(len, part.values())) + len(added) > _MOST_COLUMNS:
                yield part
                part = {}
            part[heading] = added
    yield part


def _with_units(words: str, units: str) -> str:
    return f"{words} ({units.replace('^3', '³').replace('^2', '²')})" if units else words


def _in_a_name(units: str) -> str:
    return units.lower().replace("1/", "per_").replace("%", "percent").replace("^", "")


def _decimals(cells: Sequence[str]) -> int:
    """Those that give a typical value three digits. Whole numbers get none."""
    sizes = []
    for cell in cells:
        with suppress(ValueError):
            sizes.append(abs(float(cell)))
    if all(size.is_integer() for size in sizes):
        return 0
    return max(2 - floor(log10(median_high(filter(None, sizes)))), 0)


def _rounded(cell: str, decimals: int) -> str:
    with suppress(ValueError):
        return f"{float(cell):z.{decimals}f}".replace("-", "−")
    return cell
