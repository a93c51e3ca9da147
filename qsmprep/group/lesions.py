"""Each scan's lesions taken together, as one region that a model can compare between people."""

from collections.abc import Sequence

import numpy as np

from qsmprep.group.regional import LEAST_COVERAGE, VOLUME, Region, RegionalValues, cell_value
from qsmprep.group.tables import MapTable

LESIONS = "lesions"  # where an atlas's name would stand
COUNT = "lesion_count"


def lesion_values(tables: Sequence[MapTable]) -> RegionalValues:
    """Their number, their whole volume, and the mean of all their voxels.

    A scan counts once, however many lesions it has: they are no independent observations.
    """
    # A median of all their voxels does not follow from the lesions' own.
    columns = dict.fromkeys(name for table in tables for name in table.columns)
    measures = [name for name in columns if {"mean", "contrast"} & set(name.split("_")[1:])]
    values = {name: np.full((len(tables), 1), np.nan) for name in (COUNT, VOLUME, *measures)}
    for scan, table in enumerate(tables):
        volume, coverage, *averaged = (
            np.array([cell_value(row.get(name)) for row in table.rows])
            for name in (VOLUME, "coverage", *measures)
        )
        values[COUNT][scan], values[VOLUME][scan] = len(table.rows), volume.sum()
        weights = volume * coverage
        for name, own in zip(measures, averaged, strict=True):
            if (has := np.isfinite(own) & (coverage >= LEAST_COVERAGE) & (weights > 0)).any():
                values[name][scan] = np.average(own[has], weights=weights[has])
    return RegionalValues(
        [table.entry for table in tables],
        [Region("all", "all lesions", None)],
        {name: own for name, own in values.items() if np.isfinite(own).any()},
        coverage=np.ones((len(tables), 1)),
        poorly_placed=np.zeros((len(tables), 1), bool),
        refined=set(),
    )
