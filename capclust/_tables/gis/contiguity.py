"""This module decides which polygons are neighbours: those that share a stretch of border, or
overlap.
"""

import numpy as np

from capclust._support.arrays import Array
from capclust._tables.gis.geometry import import_shapely, shift_east

# Borders count as shared across a gap of this share of a usual polygon's width, which forgives
# rounded coordinates. They must be so many such gaps long, or else it is a corner.
GAP, LEAST_GAPS = 1e-5, 10


def find_bordering_pairs(polygons: Array, wraps: bool) -> Array:
    """Return the neighbours (pairs, 2) among valid polygons.

    If the plane `wraps`, x is a longitude.
    """
    library, row = import_shapely(), np.arange(len(polygons))
    boxes = library.bounds(polygons)
    gap = GAP * np.nanmedian(np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T))
    if wraps:  # those in the far west come again in the east
        again = np.flatnonzero(boxes[:, 0] + 360 <= np.nanmax(boxes[:, 2]) + gap)
        polygons = np.append(polygons, shift_east(polygons[again], 360))
        row, boxes = np.append(row, again), library.bounds(polygons)

    one, other = library.STRtree(polygons).query(polygons, "dwithin", gap)
    shared = (
        np.minimum(boxes[one, 2:], boxes[other, 2:]) - np.maximum(boxes[one], boxes[other])[:, :2]
    )
    is_possible = (row[one] < row[other]) & (shared.max(axis=1) > LEAST_GAPS * gap)
    one, other = one[is_possible], other[is_possible]

    # Most share exact lines. Only the rest are worth the time that snapping takes.
    are_near = library.relate_pattern(polygons[one], polygons[other], "****1****")
    first, second = polygons[one[~are_near]], polygons[other[~are_near]]
    overlap = library.length(library.intersection(first, second)) > 2 * LEAST_GAPS * gap
    first = library.snap(library.boundary(first), library.boundary(second), gap)
    second = library.snap(library.boundary(second), first, gap)
    along = library.length(library.intersection(first, second)) > LEAST_GAPS * gap
    are_near[~are_near] = overlap | along
    return np.column_stack([row[one[are_near]], row[other[are_near]]])
