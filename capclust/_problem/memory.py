"""This module says how large a problem may be, and whether this process has the memory for it."""

from pathlib import Path

from capclust._problem.problem import MAX_CORESET
from capclust._support.errors import InputError

MAX_DIMENSION = 1 << 18
# Default sizes keep each table of rows that reaches the driver under this many values.
DRIVER_VALUES = 1 << 25
# A coreset has POINTS_PER_CLUSTER, within USUAL_SIZES: below that the solver is quick anyway, and
# above it accuracy hardly grows. It never has fewer than show each cluster's shape, unless memory
# forces it down to the last figure.
POINTS_PER_CLUSTER, USUAL_SIZES = 250, (20_000, 100_000)
FEW_PER_CLUSTER, FEWEST_PER_CLUSTER = 25, 4
# From this dimension on, a matrix product finds distances faster than a loop.
WIDE = 24
# With so many features, centres fit the noise of a small sample, and later steps hardly undo that.
PER_CLUSTER_IF_WIDE = 128
# The solver's bytes: for a point's arcs and heaps, and for all copies of one coordinate.
POINT_BYTES, COORDINATE_BYTES, CENTER_COORDINATE_BYTES = 400, 16, 64
# Any machine has this much.
SURELY_FITS = 1 << 28


def choose_default_coreset_size(k: int, d: int) -> int:
    least, most = USUAL_SIZES
    wanted = max(least, min(POINTS_PER_CLUSTER * k, most), FEW_PER_CLUSTER * k)
    if d >= WIDE:
        wanted = max(wanted, PER_CLUSTER_IF_WIDE * k)
    return min(max(min(wanted, DRIVER_VALUES // d), FEWEST_PER_CLUSTER * k), MAX_CORESET)


def check_dimension(d: int) -> None:
    if not 1 <= d <= MAX_DIMENSION:
        raise InputError(
            f"Rows have {d:,} features; 1 to {MAX_DIMENSION:,} are supported. "
            "Reduce the dimension first, for example by PCA or a random projection."
        )


def check_memory(points: int, k: int, d: int, fix: str) -> None:
    """Refuse a problem whose points, arcs and centres plainly do not fit."""
    needed = points * (POINT_BYTES + COORDINATE_BYTES * d) + CENTER_COORDINATE_BYTES * k * d
    if needed < SURELY_FITS:
        return
    import psutil

    have = psutil.virtual_memory().total
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            have = min(have, int(Path(limit).read_text()))
        except (OSError, ValueError):
            continue
    if needed > have:
        raise InputError(
            f"Solving {points:,} points of {d:,} features for k={k:,} needs about "
            f"{needed / 1e9:,.1f} GB, and this process has {have / 1e9:,.1f} GB. {fix}"
        )
