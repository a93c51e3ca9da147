"""R2 in 1/s, read from a map or fitted to a spin-echo scan."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.separation.sources import require_rate
from qsmprep.core.separation.spin_echo import fit_r2
from qsmprep.core.types import Estimate, Volume
from qsmprep.errors import InputError
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import ImageLike, image_name, open_image
from qsmprep.files.volumes import load_on, load_volume

Kind = Literal["R2map", "T2map", "MESE"]

# What turns a map's values into 1/s or into s. BIDS prescribes the first of each.
_UNITS: dict[Kind, dict[str, float]] = {
    "R2map": dict.fromkeys(("1/s", "s-1", "1/sec", "sec-1", "hz", "/s"), 1.0)
    | dict.fromkeys(("1/ms", "ms-1", "khz"), 1e3),
    "T2map": dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
    | dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
}
# A spin echo cannot measure a faster rate: such a value marks a failed fit.
_FASTEST_R2_PER_S = 290.0


@dataclass(frozen=True)
class R2Source:
    """Where an acquisition's R2 comes from, or the ``problem`` that keeps it from being used."""

    kind: Kind
    files: tuple[str, ...] = ()
    units: str | None = None  # of a map, as its sidecar gives them
    echo_times_s: tuple[float, ...] = ()  # of a scan: one for each volume of the files in turn
    is_3d: bool = False
    problem: str | None = None


def r2_on_scan(r2_source: R2Source | None, r2star: Volume, geometry: Geometry) -> Estimate | None:
    """Read or fit R2, and bring it onto the gradient echoes' grid, for source separation."""
    if r2_source is None:
        return None
    r2, own = read_r2(r2_source)
    aligned, alignment = register_r2(r2.values, own, r2star, geometry)
    names = [Path(file).name for file in r2_source.files]
    moved = ", and rigidly registered to R2*" if "matrix" in alignment.evidence else ""
    return replace(
        r2,
        values=aligned,
        mask=aligned > 0,
        found={"kind": r2_source.kind, "files": names, **r2.found, **alignment.evidence},
        findings=(*r2.findings, alignment),
        sentence=f"{r2.sentence}{moved}",
    )


def register_r2(
    r2: Volume, own: Geometry, r2star: Volume, geometry: Geometry
) -> tuple[Volume, Finding]:
    """R2 wherever R2* has a value, and what was concluded about the head's movement."""
    from qsmprep.core.separation.alignment import RateMap, align_r2

    aligned, finding = align_r2(RateMap(r2, own.core_affine), RateMap(r2star, geometry.core_affine))
    return np.where(r2star > 0, aligned, np.float32(0)), finding


def read_r2(source: R2Source) -> tuple[Estimate, Geometry]:
    """R2 on its own grid, 0 where it is unknown, and how it was got."""
    if source.problem:
        raise InputError(source.problem)
    geometry = open_image(source.files[0])[1]
    if source.kind != "MESE":
        r2 = read_rate(source.files[0], source.kind, source.units)
        sentence = f"R2 was taken from a supplied {source.kind[:2]} map"
        found = {"units": source.units or "not stated, so those of BIDS"}
        return Estimate(r2, r2 > 0, found=found, sentence=sentence, citations=()), geometry
    images = [load_on(file, geometry, "spin echo") for file in source.files]
    echoes = np.concatenate([image.reshape(-1, *image.shape[-3:]) for image in images])
    if len(echoes) != len(source.echo_times_s):
        raise InputError(
            f"{source.files[0]}: the spin-echo scan has {len(echoes)} volumes, and "
            f"{len(source.echo_times_s)} echo times. Give each volume its EchoTime."
        )
    order = np.argsort(source.echo_times_s)
    echoes = np.nan_to_num(echoes[order], copy=False, posinf=0, neginf=0)
    fitted = fit_r2(echoes, sorted(source.echo_times_s), geometry.grid, source.is_3d)
    r2 = _usable(fitted.values)
    return replace(fitted, values=r2, mask=r2 > 0), geometry


def read_rate(source: ImageLike, kind: Kind, units: str | None = None) -> Volume:
    """An R2 or T2 map in 1/s, with 0 for every value that is none."""
    image, geometry = open_image(source)
    values = load_volume(source, geometry, kind)
    known = _UNITS[kind]
    spelling = "".join(c for c in (units or next(iter(known))).lower() if c not in " ^{}()")
    spelling = spelling.replace("⁻¹", "-1").replace("−", "-")
    if spelling not in known:
        raise InputError(
            f'{image_name(image)} has the unknown units {units!r}. Set "Units" in its sidecar to '
            f"{'1/s or 1/ms' if kind == 'R2map' else 's or ms'}."
        )
    values = np.where(np.isfinite(values) & (values > 0), values * np.float32(known[spelling]), 0)
    if kind == "T2map":
        np.divide(1, values, out=values, where=values > 1e-12)
    read_as = units or ("1/s" if kind == "R2map" else "s")
    # The middle of the image, since an unmasked map is mostly background.
    remedy = 'Its units must be others: convert it, or in a dataset set "Units" in its sidecar.'
    require_rate(_middle(values), f"R2 from {image_name(image)}, read in {read_as},", remedy)
    return _usable(values)


def _middle(values: Volume) -> Volume:
    middle = values[tuple(slice(n // 4, n - n // 4) for n in values.shape)]
    return middle if middle.any() else values


def _usable(r2: Volume) -> Volume:
    return np.where(r2 < _FASTEST_R2_PER_S, r2, np.float32(0))
