"""Studies with a known truth: as scans, and as a participant level's output."""

import csv
import gzip
import hashlib
import json
from collections import defaultdict
from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.derivatives.names import derivative_path, stem
from qsmprep.derivatives.quality import Quality
from qsmprep.derivatives.record import record_path
from qsmprep.derivatives.runs import Run
from qsmprep.files.filenames import beside
from qsmprep.files.tables import tsv_bytes
from qsmprep.methods.results import StepRecord
from tests.support.datasets import FREQUENCY_MHZ, dipole_field, small_head, write_image, write_scan
from tests.support.inspection import record

SCAN = {
    "Manufacturer": "Siemens",
    "ImagingFrequency": 123.25,
    "EchoTime": [0.005, 0.011],
    "VoxelSize": [1.0, 1.0, 1.0],
    "B0Direction": [0.0, 0.0, 1.0],
}
RUINED = (Finding("motion", "found", warning="The head moved.", do_not_use=True),)
PLANTED_PPM = 0.01
RUNS = ("run-1", "run-1 run-2", "run-1 run-2 run-3")


def add_acquisition(
    output_dir,
    entities,
    regions=(("Putamen", 0.05),),
    *,
    snr=30.0,
    chi=None,
    separated=None,
    lesions=None,
    space="MNI",
    methods=("default",),
    reference="brain",
    refined=False,
    status="done",
    recipe=None,
    scan=None,
    separation=None,
    **fields,
):
    """Each method after the first has twice the χ of the one before.

    A region is its name with its χ, or with a dictionary of its cells.
    """
    quality = Quality({"snr": snr}, {method: {"streaking": 0.7} for method in methods})
    files = {derivative_path({**entities, "desc": "quality"}, "stats.json"): quality.to_bytes()}
    images = {} if chi is None else {None: chi}
    images |= dict(zip(("paramagnetic", "diamagnetic"), separated or (), strict=False))
    for rank, method in enumerate(methods):
        own = {}
        for named, listed in (({"seg": "Deep"}, regions), ({"label": "lesion"}, lesions)):
            if listed or (listed is not None and "label" in named):
                path = derivative_path(entities | named, "stats.tsv", method=method)
                own[path] = _table(listed, 2**rank)
        for desc, values in images.items():
            image = nib.Nifti1Image(np.float32(values) * 2**rank, np.diag([-2.0, 2, 2, 1]))
            named = {**entities, "space": space, **({"desc": desc} if desc else {})}
            path = derivative_path(named, "Chimap.nii.gz", method=method)
            own[path] = gzip.compress(image.to_bytes(), mtime=0)
        sidecar = json.dumps({"ReferenceRegion": reference, "LabelsRefined": refined}).encode()
        files |= own | {str(beside(path, ".json")): sidecar for path in own}
    for path, data in files.items():
        (output_dir / path).parent.mkdir(parents=True, exist_ok=True)
        (output_dir / path).write_bytes(data)
    record(
        output_dir,
        entities,
        status,
        methods=methods,
        outputs={path: hashlib.sha256(data).hexdigest() for path, data in files.items()},
        recipe={"reference": reference, **(recipe or {})},
        scan=SCAN | (scan or {}),
        **fields,
    )
    if separation:
        done = Run.load(output_dir, record_path(output_dir, stem(entities))).record
        steps = (StepRecord("separation", "", found={"model": separation}),)
        maps = {method: replace(own, steps=steps) for method, own in done.maps.items()}
        replace(done, maps=maps).write(output_dir)


def _table(regions, factor):
    rows = [
        {"index": n, "name": name, **(own if isinstance(own, dict) else {"chi_mean_ppm": own})}
        for n, (name, own) in enumerate(regions, 1)
    ]
    rows = [row | {"chi_mean_ppm": row["chi_mean_ppm"] * factor} for row in rows]
    columns = dict.fromkeys(["index", "name", *(key for row in rows for key in row)])
    return tsv_bytes(list(columns), rows)


def write_table(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), delimiter="\t")
        writer.writeheader()
        writer.writerows(rows)


def group_table(output_dir, name):
    """The rows of one of the group's tables, whose sidecar must describe just its columns."""
    with (output_dir / "group" / f"{name}.tsv").open(newline="", encoding="utf-8") as file:
        reader = csv.DictReader(file, delimiter="\t")
        rows = list(reader)
    assert reader.fieldnames == list(json.loads((output_dir / f"group/{name}.json").read_bytes()))
    return rows


def simulate_tables(
    root, subjects, *, pairs=2, most_sessions=1, measures=("chi_mean_ppm",), seed=0
):
    """``root`` and ``root/out``. Every other subject is a patient, with more χ in nucleus-0.

    χ rises by 0.5 ppb a year, and varies by 5 ppb between subjects and by 3 between scans.
    """
    rng, people = np.random.default_rng(seed), []
    names = [f"{side}-nucleus-{n}" for n in range(pairs) for side in ("left", "right")]
    shape = (len(names), len(measures))
    for n in range(subjects):
        label, age, is_patient = f"{n:04}", round(rng.uniform(50, 80), 1), n % 2
        group, sex = ("control", "patient")[is_patient], "FM"[n // 2 % 2]
        people.append({"participant_id": f"sub-{label}", "group": group, "age": age, "sex": sex})
        own = (
            0.03 + rng.normal(0, 0.005, shape) + np.arange(len(names))[:, None] // 2 * 0.08 / pairs
        )
        own[:2] += PLANTED_PPM * is_patient
        ages = [age + 2 * visit for visit in range(1 + n // 2 % most_sessions)]
        for visit, then in enumerate(ages, 1):
            values = own + 0.0005 * then + rng.normal(0, 0.003, shape)
            regions = [
                (name, {"volume_mm3": rng.normal(900, 90), "coverage": 1} | cells)
                for name, row in zip(names, values.tolist(), strict=True)
                for cells in [dict(zip(measures, row, strict=True))]
            ]
            entities = {"sub": label, **({"ses": str(visit)} if most_sessions > 1 else {})}
            add_acquisition(root / "out", entities, regions, snr=rng.normal(30, 2))
        if most_sessions > 1:
            rows = [{"session_id": f"ses-{v}", "age": f"{a:.1f}"} for v, a in enumerate(ages, 1)]
            write_table(root / f"sub-{label}" / f"sub-{label}_sessions.tsv", rows)
    write_table(root / "participants.tsv", people)
    return root / "out"


def simulate_null(
    root,
    regions,
    *,
    subjects=(12, 12),
    visits=((2,), (2,)),
    scans=(RUNS, RUNS),
    sd_ppb=(5, 3, 1),
    slope_sd_ppb=0,
    seed=0,
):
    """``root`` and ``root/out``, where each region is a study of its own in which nothing differs.

    For controls and for patients: how many there are, the numbers of visits that they have in
    turn, and the sets of scans that a visit draws from. ``sd_ppb`` is the scatter of subjects,
    visits and runs. Each subject and each visit also has 2 ppb of its own in each acquisition.
    """
    rng, people = np.random.default_rng(seed), []
    deviation = cache(lambda *what: rng.normal(size=regions))
    for group, count, numbers, sets in zip(
        ("control", "patient"), subjects, visits, scans, strict=True
    ):
        for n in range(count):
            sub = f"{group}{n}"
            people.append({"participant_id": f"sub-{sub}", "group": group})
            for visit in range(numbers[n % len(numbers)]):
                for scan in sets[rng.integers(len(sets))].split():
                    own = dict(part.split("-") for part in scan.split("_"))
                    acq, run = own.get("acq"), own.get("run")
                    units = [(sub,), (sub, visit), (sub, visit, acq, run)]
                    ppb = np.dot(sd_ppb, [deviation(*unit) for unit in units])
                    ppb += 2 * bool(acq) * (deviation(sub, acq) + deviation(sub, visit, acq))
                    ppb += slope_sd_ppb * visit * deviation(sub, "slope")
                    ppb += rng.normal(50, 0.1, regions)  # reconstructions hardly differ
                    add_acquisition(
                        root / "out",
                        {"sub": sub, "ses": str(visit + 1), **own},
                        [(f"region{index}", chi) for index, chi in enumerate(ppb / 1000)],
                        snr=rng.normal(30, 2),
                    )
    write_table(root / "participants.tsv", people)
    return root / "out"


def false_positives(output_dir):
    """The share of regions with p < 0.05, by term."""
    p = defaultdict(list)
    for row in group_table(output_dir, "effects"):
        p[row["term"]].append(float(row["p"]))
    return {term: np.mean(np.less(own, 0.05)) for term, own in p.items()}


def simulate_scans(root, subjects, *, spread_ppm=0.003, seed=0):
    """``root/raw``, and its segmentations in ``root/labels``.

    Each head has its own tissue and noise. Every other one is a patient's, with more χ in both
    nuclei; the white matter is alike in both groups.
    """
    rng, people = np.random.default_rng(seed), []
    centres = {"nucleus": (22, 4, -4), "white-matter": (28, -30, 18)}
    names = [f"{side}-{name}" for name in centres for side in ("left", "right")]
    for n in range(subjects):
        name, head = f"sub-{n:02}", small_head.__wrapped__(1000 * seed + n)
        places = nib.affines.apply_affine(
            head.affine, np.moveaxis(np.indices(head.chi.shape), 0, -1)
        )
        labels = np.zeros(head.chi.shape, np.uint8)
        for index, region in enumerate(names, 1):
            side, _, kind = region.partition("-")
            centre = np.multiply(centres[kind], (-1 if side == "left" else 1, 1, 1))
            labels[np.sum(((places - centre) / (7, 13, 8)) ** 2, axis=-1) < 1] = index
        added = (PLANTED_PPM * (n % 2) + rng.normal(0, spread_ppm)) * np.isin(labels, (1, 2))
        radians = 2 * np.pi * FREQUENCY_MHZ * np.multiply.outer(head.times_s, dipole_field(added))
        write_scan(root / "raw", head.times(np.exp(1j * radians)), name)
        path = root / "labels" / name / "anat" / f"{name}_seg-deep_dseg.nii.gz"
        write_image(path, labels, head.affine)
        rows = [{"index": index, "name": region} for index, region in enumerate(names, 1)]
        write_table(beside(path, ".tsv"), rows)
        group = ("control", "patient")[n % 2]
        people.append({"participant_id": name, "group": group, "age": rng.integers(50, 80)})
    write_table(root / "raw" / "participants.tsv", people)
    return root / "raw", root / "labels"
