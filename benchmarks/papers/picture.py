"""Rows of slices as one small grey picture."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.papers.claims import Panel

PANEL_INCHES = 2.2
TITLE_INCHES = 0.45


def save_picture(rows: list[list[Panel]], path: Path) -> None:
    tallness = [
        max(panel.aspect * panel.image.shape[0] / panel.image.shape[1] for panel in row)
        for row in rows
    ]
    size = PANEL_INCHES * len(rows[0]), PANEL_INCHES * sum(tallness) + TITLE_INCHES * len(rows)
    figure = Figure(size, dpi=100, layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False, height_ratios=tallness)
    for row, row_axes in zip(rows, grid, strict=True):
        for panel, axes in zip(row, row_axes, strict=True):
            limits = {"vmin": -panel.limit, "vmax": panel.limit}
            axes.imshow(panel.image, "gray", origin="lower", aspect=panel.aspect, **limits)
            axes.set_title(f"{panel.title}\n±{panel.limit:.3g} {panel.unit}", fontsize=9)
            axes.set_axis_off()
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("L").save(path, optimize=True)
