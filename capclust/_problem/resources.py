"""How large a problem may be, and whether this process has the memory for it."""

from pathlib import Path

from capclust._support.errors import InputError

MAX_DIMENSION = 1 << 18
MAX_CORESET = 50_000_000
# Default sizes keep each table of rows that reaches the driver under this many values.
DRIVER_VALUES = 1 << 25


def default_coreset_size(k: int, d: int) -> int:
    """250 points to a cluster, tapering to 25 for large k, and fewer where rows are very wide."""
    wanted = max(20_000, min(250 * k, 100_000), 25 * k)
    return min(max(min(wanted, DRIVER_VALUES // d), 4 * k), MAX_CORESET)


def check_dimension(d: int) -> None:
    if not 1 <= d <= MAX_DIMENSION:
        raise InputError(
            f"Rows have {d:,} features; 1 to {MAX_DIMENSION:,} are supported. "
            "Reduce the dimension first, for example by PCA or a random projection."
        )


def check_memory(points: int, k: int, d: int, fix: str) -> None:
    """Refuse a problem whose points, arcs and centres plainly do not fit."""
    needed = points * (400 + 16 * d) + 64 * k * d
    if needed < 1 << 28:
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
