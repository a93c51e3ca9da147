"""The methods paragraphs and references of a whole output folder."""

import re
from pathlib import Path

from qsmprep.derivatives.record import MapRecord, record_paths
from qsmprep.derivatives.records import read_record
from qsmprep.files.atomic import publish
from qsmprep.methods.citations import CITATIONS

_SPECIAL = r"[{}\\%&#$]"  # to BibTeX and LaTeX; a plug-in gives its references as plain text


def write_citations(output_dir: Path) -> None:
    """One paragraph for each way in which the folder's maps were made."""
    written = None
    # A parallel job may finish meanwhile; whoever writes last has seen every record.
    while (files := _citation_files(output_dir)) != written:
        for path, data in files.items():
            publish({path: data})
        written = files


def _citation_files(output_dir: Path) -> dict[Path, bytes]:
    groups: dict[str, dict[str, MapRecord]] = {}
    for record in filter(None, map(read_record, record_paths(output_dir))):
        for own in record.maps.values():
            groups.setdefault(own.methods_text, {})[record.name] = own
    if not groups:
        return {}
    lines = ["# Methods", "", "This text may be copied into a paper unchanged.", ""]
    keys: set[str] = set()
    for text, by_name in groups.items():
        first = next(iter(by_name.values()))
        if len(groups) > 1:
            lines += [f"## {first.method}: {', '.join(by_name)}", ""]
        lines += [text, "", *(f"{n}. {cited}" for n, cited in enumerate(first.references, 1)), ""]
        keys |= set(first.citation_keys)
    entries = [CITATIONS[key].bibtex(key) for key in sorted(keys & CITATIONS.keys())]
    entries += [
        f"@misc{{plugin{number},\n  note = {{{re.sub(_SPECIAL, ' ', text)}}},\n}}\n"
        for number, text in enumerate(sorted(keys - CITATIONS.keys()), 1)
    ]
    return {
        output_dir / "logs" / "CITATION.md": "\n".join(lines).encode(),
        output_dir / "logs" / "CITATION.bib": "\n".join(entries).encode(),
    }
