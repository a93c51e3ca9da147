"""The pictures of one acquisition."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.products import Product
from qsmprep.core.reliability.phase_error import UNRELIABLE_RADIANS, phase_error
from qsmprep.core.types import Grid, Mask, Volume
from qsmprep.inspection.maps import Maps, Shown
from qsmprep.inspection.regions import shared_mask
from qsmprep.methods.products import CHI
from qsmprep.reports.drawing import CYCLIC, DIVERGING, HEAT, ColourScale, Panel, draw, panels
from qsmprep.reports.region_figures import region_figures
from qsmprep.reports.slices import Cut, Views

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
    chi_scale = _scale_of(Shown(CHI, None, first.chi, first.chi_mask), views, maps.is_brain)
    for own in maps.shown:
        # All methods' χ is on one scale.
        is_chi, values = own.product.name == CHI.name, own.values
        scale = chi_scale if is_chi else _scale_of(own, views, maps.is_brain)
        if scale.high < scale.low:  # negative values are shown by their size
            values, scale = -values, ColourScale(0 - scale.low, -scale.high, f"−{scale.unit}")
        rows = [views.planes, views.series] if is_chi else [views.planes]
        svg = _volume(values, own.mask, rows, scale)
        figures.append(Figure(own.product.figure, own.method, svg))
    for result in maps.results:
        if result.weights is not None:
            figures.append(Figure("weights", result.method, _weights(result.weights, maps, views)))
    figures += [Figure(kind, None, svg) for kind, svg in region_figures(maps, chi_scale)]
    if len(maps.results) > 1:
        figures += [Figure(kind, None, svg) for kind, svg in _comparisons(maps, views, chi_scale)]
    return figures


def draw_template_map(chi: Volume, grid: Grid) -> bytes:
    """A brain's map that is 0 where it has no value."""
    mask = chi != 0
    views = Views.through(mask, mask, grid, nuclei=True)
    return _volume(chi, mask, [views.planes, views.series], _fixed_scale(CHI))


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


def _weights(weights: Volume, maps: Maps, views: Views) -> bytes:
    usual = float(np.median(_shown(weights, maps.mask, views))) or 1.0
    row = panels(views.planes, lambda cut: cut.of(weights) / usual, maps.mask)
    return draw([row], ColourScale(0, 1.5, "× median", HEAT))


def _fixed_scale(product: Product) -> ColourScale:
    low, high = product.window or (0, 1)
    return ColourScale(low, high, "ppm" if product.is_field else product.units)


def _scale_of(own: Shown, views: Views, is_brain: bool) -> ColourScale:
    """In a brain its window, so that one looks like the next and a wrong scale shows."""
    scale, values = _fixed_scale(own.product), _shown(own.values, own.mask, views)
    if (own.product.window and is_brain) or not values.size:
        return scale
    if own.product.is_field and not own.product.window:
        # Its constant part is the scanner's tuning, and would hide the rest.
        middle = round(float(np.median(values)), 1)
        reach = _limit(values - middle)
        return ColourScale(middle - reach, middle + reach, scale.unit, DIVERGING)
    if values.min() < 0 < values.max():
        return ColourScale(-_limit(values, 99), _limit(values, 99), scale.unit)
    reach = max(_limit(2.5 * values, 50) * bool(np.median(values)), _limit(values, 95))
    return ColourScale(0, reach if values.max() > 0 else -reach, scale.unit)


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
