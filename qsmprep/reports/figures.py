"""The pictures of one acquisition."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.reliability.phase_error import UNRELIABLE_RADIANS, phase_error
from qsmprep.core.types import Grid, Mask, Volume
from qsmprep.reports.drawing import CYCLIC, DIVERGING, GREY, HEAT, ColourScale, Panel, draw, panels
from qsmprep.reports.maps import Maps, MethodMaps
from qsmprep.reports.region_figures import region_figures
from qsmprep.reports.regions import shared_mask
from qsmprep.reports.slices import Cut, Views

# Fixed, so that one brain looks like the next and a wrong scale shows.
_BRAIN_CHI = ColourScale(-0.1, 0.2, "ppm")
_BRAIN_LOCAL_FIELD = ColourScale(-0.05, 0.05, "ppm")
_METHODS_A_ROW = 4


class Figure(NamedTuple):
    kind: str
    method: str | None
    svg: bytes


def draw_figures(maps: Maps) -> list[Figure]:
    views = Views.through(maps.mask, maps.mask, maps.grid, nuclei=maps.is_brain)
    figures = [Figure(kind, None, svg) for kind, svg in _scan_figures(maps, views)]
    if not maps.results:
        return figures
    first = maps.results[0]
    chi_scale = _BRAIN_CHI if maps.is_brain else _about_zero(first.chi, first.chi_mask, views)
    for result in maps.results:
        drawn = _method_figures(maps, result, views, chi_scale)
        figures += [Figure(kind, result.method, svg) for kind, svg in drawn]
    figures += [Figure(kind, None, svg) for kind, svg in region_figures(maps, chi_scale)]
    if len(maps.results) > 1:
        figures += [Figure(kind, None, svg) for kind, svg in _comparisons(maps, views, chi_scale)]
    return figures


def draw_template_map(chi: Volume, grid: Grid) -> bytes:
    """A brain's map that is 0 where it has no value."""
    mask = chi != 0
    views = Views.through(mask, mask, grid, nuclei=True)
    return _volume(chi, mask, [views.planes, views.series], _BRAIN_CHI)


def _scan_figures(maps: Maps, views: Views) -> Iterator[tuple[str, bytes]]:
    magnitude, planes = maps.echoes.magnitude[0], views.planes
    scale = ColourScale(0, _limit(1.2 * _shown(magnitude, maps.mask, views)), "a.u.")
    yield "mask", _volume(magnitude, None, [planes, views.series], scale, maps.mask)

    scale = ColourScale(-np.pi, np.pi, "rad", CYCLIC)
    yield "phase", _volume(maps.echoes.phase[-1], None, [planes], scale)

    def error(cut: Cut) -> NDArray[Any]:
        voxels = cut.voxels()
        return phase_error(maps.echoes, voxels.reshape(3, -1)).reshape(voxels.shape[1:])

    scale = ColourScale(0, UNRELIABLE_RADIANS, "rad", HEAT)
    yield "fit", draw([panels(planes, error, maps.mask)], scale)

    if maps.r2star is not None:
        scale = ColourScale(0, _limit(2.5 * _shown(maps.r2star, maps.mask, views), 50), "1/s")
        yield "r2star", _volume(maps.r2star, maps.mask, [planes], scale)


def _method_figures(
    maps: Maps, result: MethodMaps, views: Views, chi_scale: ColourScale
) -> Iterator[tuple[str, bytes]]:
    if result.total_field is not None:
        # Its constant part is the scanner's tuning, and would hide the rest.
        shown = _shown(result.total_field, maps.mask, views)
        middle = round(float(np.median(shown)), 1)
        reach = _limit(shown - middle)
        scale = ColourScale(middle - reach, middle + reach, "ppm", DIVERGING)
        yield "total", _volume(result.total_field, maps.mask, [views.planes], scale)
    if (weights := result.weights) is not None:
        usual = float(np.median(_shown(weights, maps.mask, views))) or 1.0
        row = panels(views.planes, lambda cut: cut.of(weights) / usual, maps.mask)
        yield "weights", draw([row], ColourScale(0, 1.5, "× median", HEAT))
    if result.local_field is not None:
        mask = result.chi_mask if result.local_mask is None else result.local_mask
        scale = (
            _BRAIN_LOCAL_FIELD if maps.is_brain else _about_zero(result.local_field, mask, views)
        )
        yield "local", _volume(result.local_field, mask, [views.planes], scale)
    yield "chi", _volume(result.chi, result.chi_mask, [views.planes, views.series], chi_scale)
    if result.paramagnetic is not None and result.diamagnetic is not None:
        rows, separated, top = [views.planes], result.separation_mask, chi_scale.high
        scale = ColourScale(0, 0.75 * top, "ppm")
        yield "paramagnetic", _volume(result.paramagnetic, separated, rows, scale)
        scale = ColourScale(0, 0.375 * top, "−ppm")
        yield "diamagnetic", _volume(-result.diamagnetic, separated, rows, scale)


def _comparisons(maps: Maps, views: Views, scale: ColourScale) -> Iterator[tuple[str, bytes]]:
    first, cuts, shared = maps.results[0], views.planes[:2], shared_mask(maps)
    columns = [_column(cuts, r.method, r.chi_mask, r.chi) for r in maps.results]
    yield "methods", _side_by_side(columns, scale)
    columns = [
        _column(cuts, f"{r.method} − {first.method}", shared, r.chi, first.chi)
        for r in maps.results[1:]
    ]
    reach = scale.high / 2
    yield "differences", _side_by_side(columns, ColourScale(-reach, reach, "ppm", DIVERGING))


def _column(
    cuts: Sequence[Cut], title: str, mask: Mask, chi: Volume, less: Volume | None = None
) -> list[Panel]:
    def values(cut: Cut) -> NDArray[Any]:
        return cut.of(chi) - (0 if less is None else cut.of(less))

    return panels(cuts[:1], values, mask, title=title) + panels(cuts[1:], values, mask)


def _side_by_side(columns: list[list[Panel]], scale: ColourScale) -> bytes:
    per_row = _METHODS_A_ROW if len(columns) <= _METHODS_A_ROW else 3
    groups = (columns[start : start + per_row] for start in range(0, len(columns), per_row))
    return draw([row for group in groups for row in zip(*group, strict=True)], scale, one_zoom=True)


def _volume(
    volume: Volume,
    mask: Mask | None,
    rows: Sequence[Sequence[Cut]],
    scale: ColourScale,
    regions: NDArray[Any] | None = None,
) -> bytes:
    return draw([panels(cuts, lambda cut: cut.of(volume), mask, regions) for cuts in rows], scale)


def _shown(volume: Volume, mask: Mask, views: Views) -> Volume:
    """The values that the three planes show."""
    return np.concatenate([cut.of(volume)[cut.of(mask)] for cut in views.planes])


def _limit(values: Volume, percentile: float = 98) -> float:
    """A round number that most of the values stay under."""
    sizes = np.abs(values[np.isfinite(values)])
    size = float(np.percentile(sizes, percentile)) if sizes.size else 0
    if size == 0:
        return 1.0
    rounded = np.array([1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10]) * 10 ** np.floor(np.log10(size))
    return float(rounded[np.abs(rounded - size).argmin()])


def _about_zero(volume: Volume, mask: Mask, views: Views) -> ColourScale:
    reach = _limit(_shown(volume, mask, views), 99)
    return ColourScale(-reach, reach, "ppm", GREY)
