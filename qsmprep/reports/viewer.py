"""A whole map with its mask and labels, packed for the page's slice viewer."""

import json
from base64 import b64encode
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.boxes import extent
from qsmprep.core.regions import ranked
from qsmprep.files.images import gzipped
from qsmprep.inspection.maps import Maps, MethodMaps
from qsmprep.reports.outlines import atlas_outlines

_BRAIN_WINDOW_PPM = (-0.1, 0.2)  # as in the fixed pictures
_LEVELS = 254  # 0 means no value
_REACH = 1.7  # the stored range over the window, so that the reader can widen it


def pack_slices(maps: Maps, result: MethodMaps) -> bytes:
    """JSON with gzipped volumes, whose axes run up, forward and right."""
    box = extent(maps.mask | result.chi_mask)
    chi, has_value = result.chi[box], result.chi_mask[box]
    low, high = _BRAIN_WINDOW_PPM
    if not maps.is_brain and has_value.any():
        high = float(np.percentile(np.abs(chi[has_value][::7]), 99)) or high
        low = -high
    step = _REACH * (high - low) / _LEVELS
    zero = round(1 - _REACH * low / step)
    scaled = chi * np.float32(1 / step)
    scaled += zero + 0.5
    levels = np.clip(scaled, 1, _LEVELS + 1, out=scaled).astype(np.uint8) * has_value
    content: dict[str, Any] = {
        "shape": levels.shape,
        "voxel_mm": [float(size) for size in maps.grid.voxel_mm],
        "window_ppm": (low, high),
        "step_ppm": step,
        "zero": zero,
        "chi": _packed(levels),
        "mask": _packed(maps.mask[box]),
    }
    if maps.labels is not None:
        (ranks, indices), outlines = ranked(maps.labels[box]), atlas_outlines(maps)
        content["labels"] = _packed(ranks.astype("<u2"))
        content["names"] = [maps.label_names.get(n, str(n)) for n in indices[1:].tolist()]
        content["outlines"] = [outlines[index] for index in indices[1:].tolist()]
    return json.dumps(content).encode()


def _packed(volume: NDArray[Any]) -> str:
    return b64encode(gzipped(volume.tobytes())).decode()
