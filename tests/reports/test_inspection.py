"""The figures and the quality file of one acquisition."""

import hashlib
import io
import json
import re
from base64 import b64decode
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from qsmprep.core.findings import Finding
from qsmprep.derivatives.measures import MEASURES
from qsmprep.files.geometry import Geometry
from qsmprep.inspection.assessment import assess
from qsmprep.inspection.maps import MethodMaps
from tests.support.inspection import inspect, made_up_maps

SVG = "{http://www.w3.org/2000/svg}"
QUALITY = "sub-01/anat/sub-01_desc-quality_stats.json"
CHI = "sub-01/figures/sub-01_desc-chi_qsm.svg"


def slices(path):
    """Each slice's grey levels, and the size at which a voxel is drawn."""
    for group in ElementTree.parse(path).iter(f"{SVG}g"):
        png = b64decode(group.find(f"{SVG}image").get("href").partition(",")[2])
        scale = re.search(r"scale\((\S+) (\S+)\)", group.get("transform")).groups()
        yield np.asarray(Image.open(io.BytesIO(png)).convert("L"), float), np.float64(scale)


def with_chi(maps, **by_method):
    results = (MethodMaps(m, np.float32(chi), maps.mask) for m, chi in by_method.items())
    return replace(maps, results=tuple(results))


def test_what_is_listed_is_what_was_written_and_it_repeats(tmp_path):
    entities = {"sub": "01", "ses": "a", "run": "2"}
    written = inspect(tmp_path / "a", made_up_maps(), entities)
    on_disk = {
        path.relative_to(tmp_path / "a").as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in (tmp_path / "a").rglob("*.*")
    }
    assert written == on_disk == inspect(tmp_path / "b", made_up_maps(), entities)
    assert "sub-01/ses-a/figures/sub-01_ses-a_run-2_desc-mask_qsm.svg" in written


@pytest.mark.parametrize(
    "axes",
    [
        [[1, 0, 0], [0, 2, 0], [0, 0, 3]],
        [[-1, 0, 0], [0, -2, 0], [0, 0, 3]],
        [[0, 0, -1], [2, 0, 0], [0, -3, 0]],
    ],
)
@pytest.mark.parametrize("world_axis", range(3))
def test_sides_and_proportions_hold_for_any_storage(tmp_path, axes, world_axis):
    """χ rises towards the right, the front or the top of the scanner."""
    affine = np.eye(4)
    affine[:3, :3] = axes
    geometry = Geometry((20, 20, 20), affine)
    world_mm = np.tensordot(axes[world_axis], np.indices(geometry.shape), 1)
    chi = geometry.to_core(world_mm - world_mm.mean()) / 250
    inspect(tmp_path, with_chi(made_up_maps((20, 20, 20)), default=chi), geometry=geometry)

    letters = [text.text for text in ElementTree.parse(tmp_path / CHI).iter(f"{SVG}text")]
    assert "".join(filter(None, letters)).startswith("LRLRPA")
    across_and_up = [(0, 1), (0, 2), (1, 2)]  # axial, coronal, sagittal
    for (grey, scale), (across, up) in zip(slices(tmp_path / CHI), across_and_up, strict=False):
        assert np.sign(grey[0, -1] - grey[0, 0]) == (across == world_axis)
        assert np.sign(grey[0, 0] - grey[-1, 0]) == (up == world_axis)
        assert scale[0] / scale[1] == pytest.approx((across + 1) / (up + 1), rel=1e-3)


def test_grey_levels_are_those_of_the_colour_bar(tmp_path):
    maps = made_up_maps()
    inspect(tmp_path, with_chi(maps, default=np.full(maps.mask.shape, 0.125)))
    texts = [text.text for text in ElementTree.parse(tmp_path / CHI).iter(f"{SVG}text")]
    assert texts[-4:] == ["ppm", "−0.1", "0", "0.2"]
    assert next(slices(tmp_path / CHI))[0] == pytest.approx(0.75 * 255, abs=1.5)


def _one_voxel():
    mask = np.zeros((12, 12, 12), bool)
    mask[3, 4, 5] = True
    return made_up_maps(mask.shape, mask=mask)


def _two_objects():
    mask = np.zeros((30, 30, 60), bool)
    mask[2:12, 2:12, 2:12] = mask[18:28, 18:28, 48:58] = True
    return made_up_maps(mask.shape, mask=mask)


def _all_zero():
    maps = made_up_maps()
    zero = np.zeros(maps.mask.shape, np.float32)
    echoes = replace(maps.echoes, magnitude=0 * maps.echoes.magnitude, phase=0 * maps.echoes.phase)
    result = MethodMaps("default", zero, maps.mask, zero, zero, zero)
    return replace(maps, echoes=echoes, results=(result,), r2star=zero, is_brain=False)


def _methods_that_share_nothing():
    maps = made_up_maps()
    empty = MethodMaps("super", 0 * maps.results[0].chi, ~maps.mask)
    return replace(maps, results=(*maps.results, empty))


ODD = {
    "nine slices": lambda: made_up_maps((40, 9, 41), (1.5, 5.0, 1.5), echoes=2),
    "one slice": lambda: made_up_maps((1, 30, 30)),
    "a fine crop": lambda: made_up_maps((21, 31, 31), (1.0, 0.47, 0.47)),
    "a mouse": lambda: made_up_maps(voxel_mm=(0.05, 0.05, 0.05)),
    "one echo": lambda: made_up_maps(echoes=1),
    "one voxel": _one_voxel,
    "two objects": _two_objects,
    "all zero": _all_zero,
    "methods that share nothing": _methods_that_share_nothing,
    "an empty atlas": lambda: replace(made_up_maps(), labels=np.zeros((24, 28, 26), np.int32)),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ODD)
def test_odd_input_gives_valid_files(tmp_path, name):
    written = inspect(tmp_path, ODD[name]())
    figures = json.loads((tmp_path / QUALITY).read_text())["figures"]
    assert {figure["path"] for figure in figures} == written.keys() - {QUALITY}
    for figure in figures:
        path = tmp_path / figure["path"]
        if figure["kind"] == "slices":
            assert json.loads(path.read_text(), parse_constant=pytest.fail)
        else:
            assert all(np.isfinite(scale).all() for _, scale in slices(path))
    assert {"mask", "phase", "fit", "chi"} <= {figure["kind"] for figure in figures}


def test_methods_are_compared_in_the_atlas_where_all_have_values():
    maps = made_up_maps()
    labels = np.zeros(maps.mask.shape, np.int32)
    labels[:4], labels[10:12] = 7, 300
    eroded = maps.mask.copy()
    eroded[:3] = False
    results = (
        MethodMaps("a", np.float32(labels / 1000), maps.mask),
        MethodMaps("b", np.float32(labels / 500 * eroded), eroded),
    )
    regions = assess(replace(maps, results=results, labels=labels, label_names={7: "x"})).regions
    assert [(region.name, region.volume_ml, region.mean_ppm) for region in regions] == [
        ("x", 5.824, {"a": 0.007, "b": 0.014}),
        ("Label 300", 11.648, {"a": 0.3, "b": 0.6}),
    ]


def test_without_an_atlas_r2star_picks_the_regions():
    maps = made_up_maps()
    r2star = np.full(maps.mask.shape, 20, np.float32)
    r2star[8:16, 8:16, 8:16] = 60
    maps = with_chi(replace(maps, r2star=r2star), a=r2star / 600, b=r2star / 1200)
    iron = assess(maps).regions[-1]
    assert "highest 2% of R2*" in iron.name
    assert iron.mean_ppm == {"a": 0.1, "b": 0.05}


@pytest.mark.parametrize(("score", "sign"), [(9, 1), (9, -1), (-9, 1), (-9, -1)])
@pytest.mark.parametrize("is_brain", [True, False])
def test_sign_evidence_is_for_the_sign_that_was_used(score, sign, is_brain):
    finding = Finding("phase-sign", "", {"score": score})
    maps = replace(made_up_maps(), findings=(finding,), phase_sign=sign, is_brain=is_brain)
    quality = assess(maps)
    assert quality.scan["sign_evidence"] == score * sign
    warned = "sign_evidence" in [warning.evidence["measure"] for warning in quality.warnings]
    assert warned == (is_brain and score * sign < 0)


def test_one_warning_names_the_methods_that_fail_a_measure():
    warnings = assess(_methods_that_share_nothing()).warnings
    (coverage,) = (
        warning for warning in warnings if warning.evidence["measure"] == "coverage_percent"
    )
    assert coverage.evidence["methods"] == ["super"]
    assert coverage.topic.startswith("Coverage is 0.0% with super; expected: at least")


def test_the_manual_gives_each_measure_with_its_limit(pytestconfig):
    manual = (pytestconfig.rootpath / "docs" / "reports.md").read_text()
    for name, measure in MEASURES.items():
        assert f"| `{name}` | {measure.expected or 'none'}{' †' * measure.brain_only} |" in manual
