"""Our table reader against pandas, on one table as editors and spreadsheets save it.

    python -m benchmarks.own_tables

Both keep text as text, and pandas is told to find the separator. It is tried on the file, and on
the text that our own decoding gives, which the JSON and TOML files need in any case.

Ours stays if it gains 2% of the command, or reads forms rightly that pandas misreads in silence.
"""

import io
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

from benchmarks.measure import import_seconds
from benchmarks.tables import table
from qsmprep.files.text import read_table, read_text

CELLS = [
    ["participant_id", "age", "group"],
    ["sub-01", "61.5", "contrôle"],
    ["sub-02", "n/a", "MS, early"],
    ["sub-03", "07", "NA"],
]
TEXT = "".join("\t".join(row) + "\n" for row in CELLS)
COMMAS = TEXT.replace("MS, early", '"MS, early"').replace("\t", ",")
FORMS = {
    "plain": TEXT,
    "Windows line ends": TEXT.replace("\n", "\r\n"),
    "UTF-8 with a mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "Windows-1252": TEXT.encode("cp1252"),
    "commas": COMMAS,
    "semicolons": TEXT.replace("\t", ";"),
    "a line sep=;": "sep=;\n" + TEXT.replace("\t", ";"),
    "all in quotes": "".join("\t".join(f'"{cell}"' for cell in row) + "\n" for row in CELLS),
    "spaces around cells": TEXT.replace("\t", " \t "),
    "a title": "Our study\t\t\n" + TEXT,
    "a comment": "# exported on Monday\n" + TEXT,
    "empty rows": TEXT + "\t\t\n\t\t\n",
    "empty columns": TEXT.replace("\n", "\t\t\n"),
    "a tab after each row": TEXT.replace("\n", "\t\n").replace("\t\n", "\n", 1),
    "row numbers": "".join(f"{n or ''}\t" + "\t".join(row) + "\n" for n, row in enumerate(CELLS)),
    "the header repeated": TEXT + TEXT.partition("\n")[0],
}
# These have no right reading, and must be refused.
BROKEN = {
    "a column twice": TEXT.replace("group", "age"),
    "a comma outside quotes": TEXT.replace("\t", ","),
    "a quote left open": TEXT.replace("contrôle", '"contrôle'),
}


def by_pandas(source: object) -> list[dict[str, str]]:
    options = {"dtype": str, "keep_default_na": False, "skipinitialspace": True, "index_col": False}
    frame = pd.read_csv(source, sep=None, engine="python", encoding="utf-8-sig", **options).fillna(
        ""
    )
    # What a careful caller would tidy in a few lines.
    frame = frame.rename(columns=str.strip).map(str.strip).filter(regex="^(?!Unnamed: )")
    return [row for row in frame.to_dict("records") if any(row.values())]


READERS = {
    "Ours": lambda path: read_table(path, warnings=[]),
    "pandas": by_pandas,
    "pandas, after our decoding": lambda path: by_pandas(io.StringIO(read_text(path, warnings=[]))),
}


def compare(path: Path) -> str:
    right = [dict(zip(CELLS[0], row, strict=True)) for row in CELLS[1:]]
    rows = []
    for name, read in READERS.items():
        refused, misread = [], []
        for form, content in (FORMS | BROKEN).items():
            path.write_bytes(content.encode() if isinstance(content, str) else content)
            try:
                misread += [form] * (read(path) != right)
            except Exception:
                refused += [form] * (form in FORMS)
        path.write_text(TEXT + "sub-04\t30\tMS\n" * 997, encoding="utf-8")
        start = time.process_time()
        read(path)
        ms = 1000 * (time.process_time() - start)
        if name != "Ours":
            ms += 1000 * import_seconds("pandas", after="qsmprep.cli.run, qsmprep.group.level")
        count = f"{len(FORMS | BROKEN) - len(refused + misread)} of {len(FORMS | BROKEN)}"
        rows.append((name, count, ", ".join(refused), ", ".join(misread), f"{ms:.0f}"))
    return table("Reader | Right | Refused | Misread | 1,000 rows and the import, ms", rows)


if __name__ == "__main__":
    warnings.simplefilter("error", pd.errors.ParserWarning)  # it tells of cells that are dropped
    with tempfile.TemporaryDirectory() as folder:
        print(compare(Path(folder, "participants.tsv")))
