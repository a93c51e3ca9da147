"""Source separation from images, as the interface and the public function both do it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from qsmprep.errors import InputError
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import ImageLike, image_name, open_image
from qsmprep.files.volumes import load_step_data
from qsmprep.methods.rows import full_parameters
from qsmprep.methods.steps import Outcome, run_step
from qsmprep.scans.r2 import read_rate, register_r2
from qsmprep.scans.scan import FIELD_RANGE_T

# A brain's susceptibility spreads by 0.03 ppm, and by 0.3 with a large bleed.
_MOST_SPREAD_PPM = 3.0


def separate_images(
    chi: ImageLike,
    r2star: ImageLike,
    mask: ImageLike,
    field_strength_t: float,
    r2: ImageLike | None,
    parameters: Mapping[str, Any],
    echo_times_s: Sequence[float] = (),
) -> tuple[Outcome, Geometry]:
    """An R2 on the grid of the other images is taken to be aligned; any other is registered."""
    if not FIELD_RANGE_T[0] <= field_strength_t <= FIELD_RANGE_T[1]:
        raise InputError(f"The field strength is {field_strength_t:g}. Give it in tesla.")
    image, geometry = open_image(chi)
    data = load_step_data(geometry, {"field": chi, "mask": mask, "r2star": r2star})
    values, inside = data["field"], data["mask"]
    if (spread := values.std(where=inside)) > _MOST_SPREAD_PPM:
        raise InputError(
            f"{image_name(image)} spreads by {spread:.3g}, too much for susceptibility in ppm. "
            "If it is in ppb, divide it by 1000."
        )
    alignment = []
    if r2 is not None and full_parameters("separation", parameters)["use_r2"]:
        data["r2"], own = read_rate(r2, "R2map"), open_image(r2)[1]
        if not own.holds_same_voxels(geometry):
            data["r2"], finding = register_r2(data["r2"], own, data["r2star"] * inside, geometry)
            alignment.append(finding)
    data |= {"chi": values, "field_strength_t": field_strength_t, "echo_times_s": echo_times_s}
    parts = run_step("separation", data, parameters)
    return replace(parts, findings=(*alignment, *parts.findings)), geometry
