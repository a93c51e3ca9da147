"""Output folders for the reports to read, made without a workflow."""

import hashlib
import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from qsmprep.core.types import Echoes, Grid
from qsmprep.derivatives.migration import _owner_of, _with_products
from qsmprep.derivatives.names import derivative_path, stem
from qsmprep.derivatives.quality import FILE_ENDING, Quality
from qsmprep.derivatives.record import MapRecord, Record
from qsmprep.derivatives.writing import Destination
from qsmprep.files.atomic import publish
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import save
from qsmprep.files.tables import tsv_bytes
from qsmprep.inspection.maps import Maps, MethodMaps
from qsmprep.interfaces.reports import InspectAcquisition
from qsmprep.methods.results import MapRecipe, Result, WorkingFile
from qsmprep.methods.table import PRODUCTS


def made_up_maps(shape=(24, 28, 26), voxel_mm=(2.0, 2.0, 2.0), echoes=3, mask=None, seed=0):
    """Noise in the shape of a processed scan, with no background."""
    rng = np.random.default_rng(seed)
    mask = np.ones(shape, bool) if mask is None else mask

    def noise(sigma, *more):
        return sigma * rng.standard_normal((*more, *shape), np.float32)

    times_s = tuple(0.005 * (echo + 1) for echo in range(echoes))
    scan = Echoes(100 + noise(2, echoes), noise(0.02, echoes), times_s, 127.0)
    chi, field = noise(0.03) * mask, noise(0.01) * mask
    result = MethodMaps("default", chi, mask, field, 1 + noise(0.1), field)
    return Maps(scan, Grid(voxel_mm, (1.0, 0.0, 0.0)), mask, (result,))


def inspect(output_dir, maps, entities=None, geometry=None):
    """Run the interface on the maps, stored as RAS unless a geometry is given."""
    if geometry is None:
        geometry = Geometry(maps.mask.shape[::-1], np.diag([*maps.grid.voxel_mm[::-1], 1]))
    with TemporaryDirectory() as folder:

        def files(method, mask, **volumes):
            paths = {
                name: save(volume, geometry, f"{folder}/{method}{name}.nii")
                for name, volume in {"mask": mask, **volumes}.items()
                if isinstance(volume, np.ndarray)
            }
            return {
                name: WorkingFile(path, paths["mask"], PRODUCTS.get(name), is_shared=not method)
                for name, path in paths.items()
            }

        scan = maps.echoes
        echoes = {"echo_magnitudes": scan.magnitude, "echo_phases": maps.phase_sign * scan.phase}
        shared = Result(
            files("", maps.mask, **echoes, r2star=maps.r2star, atlas=maps.labels),
            findings=maps.findings,
            scan={"EchoTime": list(scan.times_s), "ImagingFrequency": scan.frequency_mhz},
            values={
                "phase_sign": maps.phase_sign,
                "atlas_names": dict(maps.label_names),
                "mask_kind": "brain" if maps.is_brain else "signal",
            },
        )
        own = [
            Result(files(mask=r.chi_mask, **vars(r)), recipe=MapRecipe(r.method))
            for r in maps.results
        ]
        to = Destination(Path(output_dir), entities or {"sub": "01"}, {})
        interface = InspectAcquisition(to=to)
        interface.inputs.history = [shared, *own]
        written = interface.run(cwd=folder).outputs.history.written
        return {path: file.digest for path, file in written.items()}


def add_table(output_dir, entities, rows, sidecar=None, method="default"):
    """A published table and its sidecar, as a record's outputs."""
    table, described = tsv_bytes(list(rows[0]), rows), json.dumps(sidecar or {}).encode()
    outputs = {}
    for ending, data in (("stats.tsv", table), ("stats.json", described)):
        path = derivative_path(entities, ending, method=method)
        publish({output_dir / path: data})
        outputs[path] = hashlib.sha256(data).hexdigest()
    return outputs


def record(
    output_dir, entities=None, status="done", *, methods=("default",), recipe=None, **fields
):
    """A run's record, with each method's if it is done. ``recipe``: MapRecipe's fields."""
    entities, outputs = entities or {"sub": "01"}, fields.get("outputs", {})
    files = [output_dir / path for path in outputs if path.endswith(FILE_ENDING)]
    quality = Quality.from_bytes(files[0].read_bytes()) if files else None
    texts = {key: fields.pop(key) for key in ("methods_text", "references") if key in fields}
    maps = {
        method: MapRecord(
            MapRecipe(method, **recipe or {}),
            derivative_path(entities, "Chimap.nii.gz", method=method),
            tuple(path for path in outputs if _owner_of(path, quality) == method),
            findings=fields.get("findings", ()),
            **texts,
        ).checked(quality)
        for method in (methods if status == "done" else ())
    }
    made = Record(stem(entities), entities, status, methods=methods, maps=maps, **fields)
    _with_products(made).write(output_dir)
