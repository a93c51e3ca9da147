"""Signs that a brain mask was drawn in another part of the body.

The search for a brain finds something in any image: a liver is as even, and lungs are as dark as
a skull. So the scan is asked for what no head has.
"""

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.masking.size import human_equivalent, size_factor
from qsmprep.core.numerics.boxes import extent
from qsmprep.core.numerics.morphology import erode
from qsmprep.core.numerics.sampling import Voxels, coarsened, indices_of, lattice, values_at
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.tissue import CLEAR, tissue_in
from qsmprep.core.types import Echoes, Grid, Mask, Volume

# A large head is 240 mm from the nose to the occiput, and a slim trunk 280 mm wide.
_WIDEST_HEAD_MM = 270.0
# Beyond 4 T trunks are rare, and rats whose voxel sizes were multiplied by ten are as wide.
_HIGHEST_BODY_MHZ = 170.0
_SMOOTH_RAD = 0.6  # noise bends by less along two axes in 4 voxels of 100
_LEAST_FILLED = 0.15  # of the fullest plane; the nose, the ears and noise fill less
# Fat lies 3.4 ppm from water. In a brain only bleeds and metal bend the field by this much.
_STEP_MM, _FAT_STEP_PPM = 3.0, 0.5
_DEEP_MM = 10.0  # a leak into the scalp is thinner
_FEWEST_VOXELS = 200
# A real breast, neck, shoulder and trunk have over 0.03; a thin slab through a clip has 0.008.
_MOST_FAT_BORDERS = 0.02


def judge_anatomy(echoes: Echoes, mask: Mask, grid: Grid) -> Finding:
    """Whether the body is wider than a head, or the supposed brain is run through with fat."""
    width_mm, borders = _width_mm(echoes, mask, grid), _fat_borders(echoes, mask, grid)
    evidence = {"width_mm": round(width_mm), "fat_border_share": round(borders, 3)}
    if width_mm > _WIDEST_HEAD_MM and echoes.frequency_mhz < _HIGHEST_BODY_MHZ:
        sign = f"the body is {width_mm:.0f} mm wide"
    elif borders > _MOST_FAT_BORDERS:
        sign = "deep in the mask, the field has the steps that lie between fat and water"
    else:
        return Finding("anatomy", "may be a head", evidence)
    warning = (
        f"This is no head: {sign}. The brain mask holds an arbitrary part of it. For another part "
        "of the body use --mask signal; if it is a head, supply its mask with --derivatives."
    )
    return Finding("anatomy", "no head", evidence, warning, do_not_use=True)


def _width_mm(echoes: Echoes, mask: Mask, grid: Grid) -> float:
    """Of the tissue that is level with the upper half of the mask, and so above any shoulders."""
    some, height = lattice(mask.shape), extent(mask)[0]
    tissue = tissue_in(echoes.magnitude[0], some, CLEAR)
    voxels = np.mgrid[some]
    tissue &= (voxels[0] >= (height.start + height.stop) // 2) & (voxels[0] < height.stop)
    # The air is as bright in a noisy scan, or where the coil's shading was divided out.
    bends = [_bend(echoes.phase[:1], voxels[:, tissue], step)[0] for step in _in_plane(mask)]
    tissue[tissue] = np.abs(bends).max(axis=0) < _SMOOTH_RAD
    profiles = tissue.sum(axis=(0, 2)), tissue.sum(axis=(0, 1))
    return max(
        np.count_nonzero(profile > _LEAST_FILLED * profile.max()) * grid.voxel_mm[a] * some[a].step
        for a, profile in enumerate(profiles, 1)
    )


def _fat_borders(echoes: Echoes, mask: Mask, grid: Grid) -> float:
    """The share of the mask's bright depth where the field between two echoes has a step."""
    grid, some = human_equivalent(grid, size_factor(mask, grid)), lattice(mask.shape)
    strides = np.array([span.step for span in some])
    deep = erode(mask[some], coarsened(grid, strides.tolist()), _DEEP_MM, at_faces=False)
    if len(echoes.times_s) < 2 or np.count_nonzero(deep) < _FEWEST_VOXELS:
        return 0.0
    voxels = (indices_of(deep) * strides + strides // 2).T
    magnitude, phase = echoes.magnitude[:2], echoes.phase[:2]
    dim = 0.5 * np.median(values_at(magnitude, voxels), axis=1, keepdims=True)
    steps = _in_plane(mask) * np.maximum(1, np.rint(_STEP_MM / np.array(grid.voxel_mm))).astype(int)
    bends = []
    for along, across in (steps, steps[::-1]):
        bright = [values_at(magnitude, voxels, way * along) > dim for way in (-1, 0, 1)]
        here = voxels[:, np.all(bright, axis=(0, 1))]
        lines = (here, here + (across[:, None] + 1) // 2)
        bends.append([wrap(np.diff(_bend(phase, line, along), axis=0))[0] for line in lines])
    first, second = np.hstack(bends) / np.diff(echoes.radians_per_ppm[:2])
    # A border bends two neighbouring lines the same way. Noise as often bends them apart.
    both = np.minimum(np.abs(first), np.abs(second)) > _FAT_STEP_PPM
    return max(0.0, float(np.sign(first * second)[both].sum() / max(both.size, 1)))


def _in_plane(mask: Mask) -> Voxels:
    """A step along each of the two longest axes, a row each."""
    return np.eye(3, dtype=int)[np.argsort(mask.shape)[1:]]


def _bend(phase: Volume, voxels: Voxels, step: Voxels) -> Volume:
    before, here, after = (values_at(phase, voxels, way * step) for way in (-1, 0, 1))
    return wrap(before + after - 2 * here)
