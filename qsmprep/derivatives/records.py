"""The life of an acquisition's record: a map stays on it for as long as the map is valid."""

import json
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from qsmprep.core.findings import Finding
from qsmprep.core.products import Product
from qsmprep.derivatives.migration import record_from_format_1, record_from_format_2
from qsmprep.derivatives.quality import FILE_ENDING
from qsmprep.derivatives.record import FORMAT_VERSION, MapRecord, Record, record_path
from qsmprep.derivatives.sidecars import add_findings
from qsmprep.files.digests import file_digest
from qsmprep.files.filenames import beside


def read_record(path: Path) -> Record | None:
    """A record of any format so far, or None if it is missing, damaged or of a later release."""
    try:
        content = json.loads(path.read_bytes())
        number = content.pop("format")
        if number == 1:
            return record_from_format_1(content, output_dir=path.parents[2])
        if number == 2:
            return record_from_format_2(content)
        return Record.from_json(content) if number == FORMAT_VERSION else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def find_record(output_dir: Path, name: str) -> Record | None:
    return read_record(record_path(output_dir, name))


def is_up_to_date(output_dir: Path, initial_record: Record) -> bool:
    """Whether these inputs and settings were run to the end, and every output is unchanged."""
    earlier = find_record(output_dir, initial_record.name)
    return (
        earlier is not None
        and (earlier.status, earlier.fingerprint) == ("done", initial_record.fingerprint)
        and all(is_intact(output_dir / path, digest) for path, digest in earlier.outputs.items())
    )


def begin(output_dir: Path, initial_record: Record) -> None:
    """Mark the acquisition as unfinished, so that readers check its maps before they trust them."""
    earlier = find_record(output_dir, initial_record.name) or initial_record
    replace(earlier, status="submitted", error=None, methods=initial_record.methods).write(
        output_dir
    )


def finish(output_dir: Path, record: Record) -> Record:
    """Write the final record. It keeps the maps and files of earlier runs that still hold."""
    earlier = find_record(output_dir, record.name) or record
    left = {
        path: digest
        for path, digest in earlier.outputs.items()
        if record.outputs.get(path, digest) == digest and is_intact(output_dir / path, digest)
    }
    maps, kept = {}, {}
    if earlier.scan_fingerprint == record.scan_fingerprint:
        maps = {method: own for method, own in earlier.maps.items() if _holds(own, record, left)}
        outdated = {f for own in earlier.maps.values() if own.method not in maps for f in own.files}
        # A shared image that this run did not make again may follow from one that it changed.
        shared = {path for path, image in earlier.images.items() if not image.method}
        if outdated or shared - left.keys():
            outdated |= _with_sidecars(shared)
        # Another method's files still agree with each other, and with its own recipe.
        remade = [own for method, own in maps.items() if method in record.maps]
        dropped = outdated.union(*(_left_behind(own, earlier, left) for own in remade))
        kept = {
            path: digest
            for path, digest in left.items()
            if path not in dropped and not (outdated and _shows_maps(path, maps))
        }
    maps = {
        method: replace(own, files=tuple(file for file in own.files if file in kept))
        for method, own in maps.items()
    }
    maps |= {method: _renewed(own, maps.get(method)) for method, own in record.maps.items()}

    findings, error, outputs = record.findings, record.error, kept | record.outputs
    if stale := [p for p in left if p not in outputs and p.endswith((".nii.gz", "_stats.tsv"))]:
        warning = (
            f"{len(stale)} file(s) from an earlier run with other inputs or settings remain, such "
            f"as {stale[0]}. Delete them or make them again; the group level leaves them out."
        )
        findings += (Finding("earlier-outputs", "left in place", {"files": stale}, warning),)
        if error:
            error += " The maps of an earlier run remain; do not take them for this one's."
    made = list(record.images)
    images = {
        path: own for path, own in (earlier.images | record.images).items() if path in outputs
    }
    record = replace(
        record,
        error=error,
        findings=findings,
        scan=record.scan or (earlier.scan if maps else {}),
        maps=maps,
        images=dict(sorted(images.items())),
        products=dict(sorted((earlier.products | record.products).items())),
    )
    outputs |= add_findings(output_dir, record, made)
    record = replace(record, outputs=dict(sorted(outputs.items())))
    record.write(output_dir)
    return record


def is_intact(path: Path, digest: str | None) -> bool:
    return path.is_file() and file_digest(path) == digest


def _holds(earlier: MapRecord, record: Record, unchanged: dict[str, str]) -> bool:
    new = record.maps.get(earlier.method, earlier)
    return earlier.path in unchanged and new.recipe.chi_label == earlier.recipe.chi_label


def _left_behind(own: MapRecord, earlier: Record, unchanged: dict[str, str]) -> set[str]:
    """A map's files that follow from another of its products, if that has changed."""
    changed = {
        image.product
        for path, image in earlier.images.items()
        if image.method in (None, own.method) and not image.space and path not in unchanged
    }

    def follows(product: Product) -> bool:
        return bool(changed & {product.name, *product.made_from})

    in_tables = any(follows(p) for p in earlier.products.values() if "tables" in p.uses)
    stale = [path for path in own.files if in_tables and path.endswith("_stats.tsv")]
    stale += [
        path
        for path in earlier.images.keys() & own.files
        if follows(earlier.products[earlier.images[path].product])
    ]
    return _with_sidecars(stale)


def _with_sidecars(paths: Collection[str]) -> set[str]:
    return {*paths, *(beside(path, ".json").as_posix() for path in paths)}


def _shows_maps(path: str, maps: dict[str, MapRecord]) -> bool:
    """Whether it is the quality file or a shared figure, which an outdated map takes along."""
    return path.endswith((FILE_ENDING, "_qsm.svg", "_qsm.json")) and all(
        path not in m.files for m in maps.values()
    )


def _renewed(new: MapRecord, same_map: MapRecord | None) -> MapRecord:
    """A map that came out as before keeps what this run did not redo, such as its checks."""
    if same_map is None:
        return new
    files = tuple(sorted({*same_map.files, *new.files}))
    if new.measures is None and same_map.measures is not None:
        new = replace(new, measures=same_map.measures, quality_warnings=same_map.quality_warnings)
    if any(path.endswith((".nii.gz", ".tsv")) for path in set(files) - set(new.files)):
        # Tables or other maps remain, and with them the text and warnings of their steps.
        redone, codes = {own.step for own in new.steps}, {own.code for own in new.findings}
        steps = [own for own in same_map.steps if own.step not in redone]
        theirs = [finding for own in steps for finding in own.findings]
        findings = [
            own
            for own in same_map.findings
            if own in theirs or (own.code not in codes and {"regions"} <= set(own.products))
        ]
        new = replace(new, steps=(*new.steps, *steps), findings=(*new.findings, *findings))
    return replace(new, files=files).described()
