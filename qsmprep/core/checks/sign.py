"""Whether the stored phase rises or falls with the field.

Veins and iron both hasten the decay of the signal and are paramagnetic. So the field around
fast-decaying voxels must look like that of a positive source. With ``P = ∇²/3 − (b·∇)²`` the
field obeys ``∇²f = Pχ``, which holds whatever the background and needs no unwrapping.
"""

from math import prod
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from qsmprep.core.findings import Finding
from qsmprep.core.masking.size import human_equivalent, size_factor
from qsmprep.core.numerics.boxes import central_box
from qsmprep.core.numerics.components import frame
from qsmprep.core.numerics.morphology import erode_along
from qsmprep.core.numerics.sampling import blocks, coarsened
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.types import Echoes, Grid, Mask, Volume

CLEAR_SCORE = 3.5
_GE = ("GE", "GEMS", "GEHC", "GENERAL")  # the first word of its names in DICOM
_MOST_VOXELS = 1_500_000
_MOST_RADIANS_PER_PPM = 30.0  # later echoes wrap from voxel to voxel around veins
_FINEST_MM = 0.9  # finer voxels are averaged, or noise would swamp their second differences
_BLOCK_MM = 12.0
_RIM_MM = 8.0  # air and bone darken the edge of the mask too
_SOURCE_QUANTILES = (0.92, 0.97, 0.99)
_FAINTEST_SOURCE = 1e-3


def decide_sign(
    echoes: Echoes,
    mask: Mask,
    grid: Grid,
    manufacturer: str | None,
    requested: Literal["auto", "+1", "-1"] = "auto",
    *,
    is_brain: bool = True,
) -> tuple[int, Finding]:
    """The factor for the stored phase that makes iron positive.

    ``evidence["score"]`` is in standard deviations of chance, and positive if the sign as stored
    is right. Outside a brain, dark spots may as well be bone or plastic, so it decides nothing.
    """
    score = sign_score(echoes, mask, grid)
    maker = (manufacturer or "").upper().replace("_", " ").strip().partition(" ")[0]
    convention = -1 if maker in _GE else 1
    clear, shown = is_brain and abs(score) >= CLEAR_SCORE, 1 if score > 0 else -1
    origin = f"the convention for {manufacturer}" if manufacturer else "the usual convention"
    look = "Check that the pallidum and veins are bright; --phase-sign overrules this."

    warning = None
    if requested != "auto":
        sign, basis = int(requested), "as requested"
        if clear and shown != sign:
            warning = (
                f"With --phase-sign {requested}, veins and iron come out negative (score "
                f"{score:+.1f}). The map is probably inverted."
            )
    elif not clear:
        why = "the data are inconclusive" if is_brain else "not checked outside a brain"
        sign, basis = convention, f"{origin}; {why}"
        # GE's sign varies between sequences, so there it takes evidence to be at ease.
        doubt = CLEAR_SCORE / 2 if sign < 0 else -CLEAR_SCORE / 2
        if (score * sign < doubt) if is_brain else sign < 0:
            warning = f"The data do not bear out the phase sign {sign:+d} of {origin}. {look}"
    elif shown == convention:
        sign, basis = shown, f"{origin}, confirmed by the data"
    else:
        sign, basis = shown, f"from the data, against {origin}"
        warning = (
            f"Veins and iron came out negative under {origin}, so the phase sign {sign:+d} was "
            f"used (score {score:+.1f}). {look}"
        )
    evidence = {"score": round(score, 1) + 0.0, "clear_from": CLEAR_SCORE, "convention": convention}
    return sign, Finding("phase-sign", f"{sign:+d}, {basis}", evidence, warning)


def sign_score(echoes: Echoes, mask: Mask, grid: Grid) -> float:
    """How consistently the field round dark voxels is that of a positive source.

    Each block of the brain votes with its correlations, so a strong source counts no more than
    a faint one.
    """
    grid = human_equivalent(grid, size_factor(mask, grid))
    echoes, mask, grid = _central_part(echoes, mask, grid)
    first, late = echoes.magnitude[0], echoes.magnitude[-1]
    sides = [int(np.clip(round(_BLOCK_MM / size), 4, 12)) for size in grid.voxel_mm]
    inside = blocks(_without_rim(mask & (first > 0) & (late > 0), grid), sides)
    voting = inside.mean(axis=-1) > 0.3
    if not voting.any():
        return 0.0
    inside = inside[voting]

    def centred(values: Volume) -> Volume:
        values = values * inside
        mean = values.sum(axis=1) / inside.sum(axis=1, dtype=np.float32)
        return (values - mean[:, None]) * inside

    responses = np.sum([_source_response(phase, grid) for phase in echoes.phase[-2:]], axis=0)
    response = centred(blocks(responses, sides)[voting])
    log_first, log_late = (
        centred(np.log(np.where(inside, blocks(echo, sides)[voting], 1))) for echo in (first, late)
    )
    votes = np.zeros(voting.shape)
    response_norms = np.linalg.norm(response, axis=1)
    if len(echoes.times_s) > 1:
        cues = [-log_late, log_first - log_late]
    else:
        # One echo shows no decay, and fluid can be as dark as a vein; but its field is flat.
        strength = np.abs(response)
        cues = [-log_late * strength / (strength.mean() or 1)]
    for darkness in cues:
        # Only the darkest count: white matter decays faster than cortex, yet is diamagnetic.
        for floor in np.quantile(darkness[inside][::3], _SOURCE_QUANTILES).tolist():
            sources = centred(np.maximum(darkness - max(floor, _FAINTEST_SOURCE), 0))
            norms = np.linalg.norm(sources, axis=1) * response_norms
            votes[voting] += (sources * response).sum(axis=1) / np.where(norms > 0, norms, np.inf)
    return _score_without_lesions(votes)


def _central_part(echoes: Echoes, mask: Mask, grid: Grid) -> tuple[Echoes, Mask, Grid]:
    """The first echo and the last two that serve, in the middle of the mask."""
    usable = int(np.count_nonzero(echoes.radians_per_ppm <= _MOST_RADIANS_PER_PPM))
    last = min(max(usable, 2), len(echoes.times_s)) - 1
    chosen = sorted({0, max(last - 1, 0), last})
    factors = [max(1, round(_FINEST_MM / size)) for size in grid.voxel_mm]
    box = central_box(mask, _MOST_VOXELS * min(prod(factors), 4))
    magnitude, phase = (values[:, *box][chosen] for values in (echoes.magnitude, echoes.phase))
    mask = mask[box]
    if prod(factors) > 1:
        pairs = zip(magnitude, phase, strict=True)
        signal = np.stack([blocks(m * np.exp(1j * p), factors).mean(axis=-1) for m, p in pairs])
        magnitude, phase = np.abs(signal), np.angle(signal)
        mask = blocks(mask, factors).min(axis=-1)
        grid = coarsened(grid, factors)
    times_s = tuple(echoes.times_s[echo] for echo in chosen)
    return Echoes(magnitude, phase, times_s, echoes.frequency_mhz), mask, grid


def _score_without_lesions(votes: NDArray[np.float64]) -> float:
    """The standardised sum of the blocks' correlations, without the two neighbourhoods that
    favour it most: calcifications are dark too, and often come in pairs."""
    leaning = np.sign(votes.sum())
    votes = np.pad(leaning * votes, 1)
    for _ in range(2):
        sums = sliding_window_view(votes, (3, 3, 3)).sum(axis=(3, 4, 5))
        corner = np.unravel_index(sums.argmax(), sums.shape)
        votes[tuple(slice(start, start + 3) for start in corner)] = 0
    return float(leaning * votes.sum() / np.linalg.norm(votes)) if votes.sum() > 0 else 0.0


def _without_rim(mask: Mask, grid: Grid) -> Mask:
    """The mask without its rim. Where the volume cuts it, only the outer voxels go."""
    for axis, size in enumerate(grid.voxel_mm):
        mask = erode_along(mask, axis, min(round(_RIM_MM / size), mask.shape[axis] // 4))
    return mask & ~frame(mask.shape, 1)


def _source_response(phase: Volume, grid: Grid) -> Volume:
    """``−P`` applied to the phase: it peaks at a positive source. The outer voxels hold 0."""
    response = np.zeros(phase.shape, np.float32)
    inner = (slice(1, -1),) * 3

    def shifted(axis: int, cut: slice, base: tuple[slice, ...] = inner) -> tuple[slice, ...]:
        return (*base[:axis], cut, *base[axis + 1 :])

    along = np.divide(grid.b0, grid.voxel_mm).tolist()
    for axis, size in enumerate(grid.voxel_mm):
        steps = wrap(np.diff(phase, axis=axis))
        ahead, behind = shifted(axis, slice(1, None)), shifted(axis, slice(None, -1))
        response[inner] += (along[axis] ** 2 - 1 / (3 * size**2)) * (steps[ahead] - steps[behind])
        for other in range(axis):
            if along[axis] * along[other]:
                mixed = sum(
                    steps[shifted(other, slice(2, None), side)]
                    - steps[shifted(other, slice(None, -2), side)]
                    for side in (ahead, behind)
                )
                response[inner] += along[axis] * along[other] / 2 * mixed
    return response
