"""R2 from a multi-echo spin-echo scan."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.findings import Finding
from qsmprep.core.masking.size import size_factor
from qsmprep.core.numerics.blocks import over_blocks
from qsmprep.core.numerics.smoothing import along_axes, gaussians
from qsmprep.core.types import Estimate, Grid, Mask, Volume

_RATES_PER_S = np.geomspace(0.3, 300, 96)
_ANGLES_DEG = np.linspace(0, 180, 73)
# The transmit field, as the refocusing angle in the middle of a slice over 180°.
_TRANSMIT = np.linspace(0.4, 1.3, 55)
# How many times wider than the excited slice the refocused one is. No sidecar says, so the best
# fit decides; the first stands for a 3D scan.
_REFOCUSED_WIDTHS = (np.inf, 2.0, 1.5, 1.2, 1.0)
# Stimulated echoes are stored along z too briefly for the true T1 to matter.
_T1_S = 1.2
# The transmit field, and so the refocusing angle, is smooth over this distance.
_TRANSMIT_MM = 8.0
_SAMPLES = 30_000
# Of the brightest tissue's first echo: below the first share is no signal, above the second much.
_EMPTY, _BRIGHT = 0.04, 0.15
# Once most tissue is below this share of its first echo, only fluid and the noise floor are left.
_DECAYED = 0.1
_FEW_ECHOES = (
    "The spin-echo scan has too few echoes to tell stimulated echoes from decay. R2 may be off by "
    "a third, and both separated maps with it. Acquire four or more echoes."
)


def fit_r2(echoes: Volume, times_s: Sequence[float], grid: Grid, is_3d: bool = False) -> Estimate:
    """R2 in 1/s from magnitudes whose first axis counts echoes; 0 where there is no signal.

    No refocusing pulse is 180° everywhere, so later echoes gain stimulated ones, and one
    exponential is up to a third too slow. Each voxel is matched to the trains that an extended
    phase graph gives (Lebel and Wilman 2010), summed over the slice's profile, at the transmit
    field that suits its surroundings. Echo times that no single train has are of separate scans,
    and get an exponential.
    """
    brightest = np.percentile(echoes[0], 99)
    mask, tissue = echoes[0] > _EMPTY * brightest, echoes[0] > _BRIGHT * brightest
    r2 = np.zeros(mask.shape, np.float32)
    if not tissue.any():
        return Estimate(r2, tissue)
    step = max(1, round((np.count_nonzero(tissue) / _SAMPLES) ** (1 / 3)))
    some = (slice(None, None, step),) * 3
    typical = np.median(echoes[:, *some][:, tissue[some]], axis=1)
    count = max(4, int(np.count_nonzero(typical > _DECAYED * typical[0])))
    echoes, times = echoes[:count], np.array(times_s[:count])
    found: dict[str, object] = {"echoes_used": len(times)}

    spacing_s = np.diff(times, prepend=0).min()
    numbers = np.rint(times / spacing_s).astype(int)
    is_train = np.allclose(times / spacing_s, numbers, atol=0.1) and (np.diff(numbers) == 1).all()
    if is_train and len(times) > 2:
        trains = echo_trains(spacing_s, numbers[-1])[..., numbers - 1]
        reach = _TRANSMIT_MM * size_factor(tissue, grid) / np.array(grid.voxel_mm)
        signals = _unit(echoes[:, *some][:, tissue[some]].T.astype(float)).T
        widths = _REFOCUSED_WIDTHS[:1] if is_3d else _REFOCUSED_WIDTHS
        curves = min(
            (_unit(_over_slice(trains, width)) for width in widths),
            key=lambda curves: np.median(_misfits(curves, signals[:, ::10]).min(axis=0)),
        )
        transmit = _local_best(_misfits(curves, signals), tissue, step, reach)
        sentence = (
            "R2 was fitted to a multi-echo spin-echo scan with extended phase graphs, allowing for "
            "stimulated echoes"
        )
        citations: tuple[str, ...] = ("lebel2010",)
    else:
        curves = _unit(np.exp(-_RATES_PER_S[:, None] * (times - times[0])))[None]
        transmit = np.zeros(mask.shape, np.uint8)
        sentence, citations = "R2 was fitted to a spin-echo scan as one exponential decay", ()

    def match(block: slice) -> None:
        for index in np.unique(transmit[block][mask[block]]):
            here = mask[block] & (transmit[block] == index)
            r2[block][here] = _best_rate(echoes[:, block][:, here], curves[index])

    over_blocks(match, mask.shape)
    few = Finding("r2-fit", f"{len(times)} echoes", warning=_FEW_ECHOES)
    findings = (few,) if len(times) < 4 else ()
    return Estimate(
        r2, mask, found=found, findings=findings, sentence=sentence, citations=citations
    )


def echo_trains(spacing_s: float, count: int) -> NDArray[np.float64]:
    """The echoes of a CPMG train, by refocusing angle, rate and echo (Hennig 1988)."""
    angle = np.radians(_ANGLES_DEG)[:, None, None]
    kept, swapped = np.cos(angle / 2) ** 2, np.sin(angle / 2) ** 2
    half_decay = np.exp(-_RATES_PER_S[:, None] * spacing_s / 2)
    # The states of order 1, 3, 5...: no others exist when a pulse comes.
    dephasing, rephasing, stored = np.zeros((3, len(angle), len(half_decay), count + 1))
    dephasing[..., :1] = half_decay
    echoes = []
    for _ in range(count):
        dephasing, rephasing, stored = (
            kept * dephasing + swapped * rephasing + np.sin(angle) * stored,
            swapped * dephasing + kept * rephasing - np.sin(angle) * stored,
            np.sin(angle) * (rephasing - dephasing) / 2 + np.cos(angle) * stored,
        )
        echoes.append(rephasing[..., :1] * half_decay)
        dephasing = np.concatenate([rephasing[..., :1], dephasing[..., :-1]], -1) * half_decay**2
        rephasing = np.pad(rephasing[..., 1:], [(0, 0), (0, 0), (0, 1)]) * half_decay**2
        stored *= np.exp(-spacing_s / _T1_S)
    return np.concatenate(echoes, -1)


def _over_slice(trains: NDArray[np.float64], refocused_width: float) -> NDArray[np.float64]:
    """The trains by transmit field, summed over a slice whose pulses have a bell's profile."""
    position = np.linspace(0.05, 2.45, 25)
    excited = np.sin(np.pi / 2 * _TRANSMIT[:, None] * np.exp(-(position**2)))
    refocusing = 180 * _TRANSMIT[:, None] * np.exp(-((position / refocused_width) ** 2))
    offsets = (180 - np.abs(180 - refocusing))[..., None] - _ANGLES_DEG
    shares = np.einsum("tp,tpa->ta", excited, np.maximum(1 - np.abs(offsets) / _ANGLES_DEG[1], 0))
    return np.abs(np.tensordot(shares, trains, 1))


def _unit(curves: NDArray[np.float64]) -> NDArray[np.float64]:
    return curves / np.linalg.norm(curves, axis=-1, keepdims=True)


def _misfits(curves: NDArray[np.float64], signals: NDArray[np.float64]) -> NDArray[np.float64]:
    """By transmit field and voxel, at the best rate."""
    return np.stack([1 - _peak(by_rate @ signals)[1] for by_rate in curves])


def _local_best(
    misfits: NDArray[np.float64], tissue: Mask, step: int, reach: NDArray[np.float64]
) -> NDArray[np.uint8]:
    """For each voxel, the row that best fits the sampled tissue within ``reach`` voxels.

    The misfits are pooled and not the angles, which noise could only move away from 180°.
    """
    some = (slice(None, None, step),) * 3
    # The logarithm keeps voxels that no train fits, such as flowing blood, from having a say.
    misfits = np.log(np.maximum(misfits, 0) + max(np.median(misfits.min(axis=0)), 1e-7))
    positions = [np.arange(0, n, step) / r for n, r in zip(tissue.shape, reach, strict=True)]
    smoothing, volume = gaussians(positions, positions, 1), np.zeros(tissue[some].shape, np.float32)
    pooled = []
    for misfit in misfits:
        volume[tissue[some]] = misfit
        pooled.append(along_axes(volume, smoothing))
    best = np.argmin(pooled, axis=0).astype(np.uint8)
    return best[np.ix_(*(np.arange(length) // step for length in tissue.shape))]


def _best_rate(signals: Volume, curves: NDArray[np.float64]) -> NDArray[np.float64]:
    index = _peak(curves @ signals)[0]
    return np.exp(np.interp(index, np.arange(len(curves)), np.log(_RATES_PER_S)))


def _peak(scores: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The place and height of each column's maximum, by a parabola through three rows."""
    best, columns = np.clip(scores.argmax(axis=0), 1, len(scores) - 2), np.arange(scores.shape[1])
    before, here, after = (scores[best + shift, columns] for shift in (-1, 0, 1))
    slope, bend = (after - before) / 2, np.minimum(before + after - 2 * here, -1e-30)
    shift = np.clip(-slope / bend, -1, 1)
    return best + shift, here + shift * (slope + bend * shift / 2)
