"""What a user should know about a mask, and the voxels in it, before trusting the map."""

from qsmprep.core.findings import Finding
from qsmprep.core.masking.size import human_equivalent, sections_mm2, size_factor
from qsmprep.core.numerics.morphology import volume_ml
from qsmprep.core.numerics.sampling import lattice
from qsmprep.core.tissue import tissue_in
from qsmprep.core.types import Grid, Mask, Volume

# All limits are for an adult human, and follow the size factor.
_COARSE_MM = 2.0
# The largest adults with the fluid round the brain, and rats at ten times their size.
_LARGEST_ML = 2600
_SMALLEST_ML = 300
# Even a rat's brain is more of the tissue in a scan of its head.
_LEAST_SHARE_OF_SIGNAL = 0.05
# The brainstem, and a graze of the vertex, leave the field of view through less than this.
_LARGEST_HARMLESS_CUT_MM2 = 2500
# In thinner slabs deep grey matter comes out too low.
_THIN_SLAB_MM = 60
_SIDES = (("bottom", "top"), ("back", "front"), ("left", "right"))
_REMEDY = (
    "Look at the mask and the voxel size; supply a mask with --derivatives, or use --mask signal "
    "if this is not a head."
)


def judge_mask(mask: Mask, grid: Grid, magnitude: Volume, *, is_brain: bool) -> list[Finding]:
    """The size of what is masked, how finely it is sampled, and whether all of it was scanned."""
    factor = size_factor(mask, grid)
    coverage = _coverage(mask, grid, factor, "brain" if is_brain else "object")
    may_be_small = bool(coverage.evidence["cut_at"])
    return [
        _size(mask, grid, factor, magnitude if is_brain else None, may_be_small),
        _resolution(grid, factor),
        coverage,
    ]


def _size(
    mask: Mask, grid: Grid, factor: float, head: Volume | None, may_be_small: bool
) -> Finding:
    mask_ml = volume_ml(mask, grid)
    holds = f"{float(f'{mask_ml:.3g}'):g} ml"
    warning = None
    if head is not None:
        some = lattice(mask.shape)
        share = mask[some].sum() / max(tissue_in(head, some).sum(), 1)
        as_adult_ml = mask_ml / factor**3
        if as_adult_ml > _LARGEST_ML or (as_adult_ml < _SMALLEST_ML and not may_be_small):
            warning = f"The brain mask holds {holds}, which no brain of its width does. {_REMEDY}"
        elif share < _LEAST_SHARE_OF_SIGNAL:
            warning = f"The brain mask holds {holds}, only {share:.0%} of the tissue. {_REMEDY}"
    outcome = holds if factor == 1 else f"{holds}; lengths are {factor:g} times an adult human's"
    evidence = {"volume_ml": float(f"{mask_ml:.4g}"), "size_factor": factor}
    return Finding("mask-size", outcome, evidence, warning)


def _resolution(grid: Grid, factor: float) -> Finding:
    sizes = " × ".join(f"{size:.3g}" for size in grid.voxel_mm[::-1]) + " mm"
    limit_mm = _COARSE_MM * factor
    in_proportion = "" if factor == 1 else f" (as {_COARSE_MM:g} mm are in an adult human)"
    warning = (
        f"Voxels of {sizes} are over {limit_mm:.2g} mm{in_proportion}, so small nuclei and veins "
        "come out too low. Compare only with scans of the same resolution."
    )
    # The factor is only known to a few percent.
    coarse = max(grid.voxel_mm) > limit_mm * (1.01 if factor == 1 else 1.1)
    return Finding("voxel-size", sizes, {"limit_mm": limit_mm}, warning if coarse else None)


def _coverage(mask: Mask, grid: Grid, factor: float, what: str) -> Finding:
    adult = human_equivalent(grid, factor)
    cut_at, slabs_mm = [], []
    for axis, areas in enumerate(sections_mm2(mask, adult)):
        cut = areas[[0, -1]] > min(_LARGEST_HARMLESS_CUT_MM2, 0.5 * areas.max())
        cut_at += [side for side, is_cut in zip(_SIDES[axis], cut, strict=True) if is_cut]
        if cut.all():
            slabs_mm.append(mask.shape[axis] * grid.voxel_mm[axis])
    if not cut_at:
        return Finding("field-of-view", f"the {what} lies within the volume", {"cut_at": cut_at})
    outcome = f"the field of view cuts the {what} at the {', '.join(cut_at)}"
    cost = "Values near a cut are less accurate, and the reference covers only what was scanned."
    if slabs_mm and min(slabs_mm) < _THIN_SLAB_MM * factor:
        cost = f"A slab only {min(slabs_mm):.3g} mm thick makes susceptibility come out too low."
    warning = f"{outcome.capitalize()}. {cost} Compare only with scans of the same coverage."
    return Finding("field-of-view", outcome, {"cut_at": cut_at}, warning)
