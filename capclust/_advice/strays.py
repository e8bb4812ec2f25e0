"""This module warns of a few rows far from all others, such as addresses that were geocoded to (0,
0).

They are clustered like any row, and so drag a centre out to where nothing is.
"""

import numpy as np

from capclust._advice.stray_pass import SHOWN_STRAYS, StrayPass
from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import Engine
from capclust._engine.texts import ID_BYTES, decode_id
from capclust._problem.metric import Space
from capclust._support.arrays import Array, Matrix, squared_norms, to_dense

# Strays are at most this share of the rows, and LEAST_GAP times as far from the middle as any
# other. The farthest rows of heavy-tailed data are seldom more than a few times apart.
MOST_SHARE, LEAST_GAP = 0.02, 10
# With fewer rows there is no telling what is usual, and with more features no map to be off.
LEAST_ROWS, MOST_FEATURES = 30, 3
# No land lies within this many kilometres of latitude 0, longitude 0.
OPEN_SEA = 500
# Above this many rows, a warning is not worth another pass.
MOST_SCANNED = 5_000_000
# So many rows tell the middle. If more than this share lie at zero, they are meant to.
MEDIAN_ROWS, MOST_AT_ZERO = 2000, 1 / 4


def warn_of_strays(engine: Engine, space: Space, sample: Matrix, counts: Array) -> None:
    """Note any stray rows, if a `sample` whose rows stand for `counts` rows each shows some."""
    has_map = engine.width <= MOST_FEATURES and space.metric in ("euclidean", "haversine")
    if not has_map or counts.sum() < LEAST_ROWS:
        return
    x = to_dense(sample)
    if (work := _make_stray_pass(space, x, counts)) is None:
        return
    if counts.sum() <= MOST_SCANNED:
        found = engine.scan("strays", work, identified=engine.names_rows)
        count, first = int(found["count"].totals[0]), found["first"]
        places = zip(first.keys[:SHOWN_STRAYS].tolist(), first.sample, strict=False)
        strays = [
            (engine.name_row(position, decode_id(values[-ID_BYTES:])), values[:-ID_BYTES])
            for position, values in places
        ]
    else:
        is_stray = work.mark(x)
        count, strays = (
            round(counts[is_stray].sum()),
            [(None, row) for row in x[is_stray][:SHOWN_STRAYS]],
        )
    warning = _format_warning(
        count, [f"{name or 'a row'} at {_format_point(row)}" for name, row in strays]
    )
    if engine.name == ArrayEngine.name:  # its notes may be pickled, and a pickle holds no row
        engine.progress.note(
            _format_warning(count, [name or "a row" for name, _ in strays]), warning
        )
    else:
        engine.progress.note(warning)


def _format_warning(count: int, examples: list[str]) -> str:
    return (
        f"{count:,} {'row lies' if count == 1 else 'rows lie'} far from all others, and may pull a "
        f"centre away: {'; '.join(examples)}{'; and more' if count > len(examples) else ''}. "
        "If that is a mistake, such as a failed geocoding, mend the input or leave such rows out."
    )


def _make_stray_pass(space: Space, x: Array, counts: Array) -> StrayPass | None:
    points, total = space.embed(x), counts.sum()
    some = slice(None, None, len(x) // MEDIAN_ROWS + 1)
    middle = np.array([_find_median(column, counts[some]) for column in points[some].T])
    distances = np.sqrt(squared_norms(points - middle))

    few = min(int(MOST_SHARE * total) + 2, len(x))
    farthest = np.argpartition(-distances, few - 1)[:few]
    farthest = farthest[np.argsort(-distances[farthest])]
    outer, inner = distances[farthest[:-1]], distances[farthest[1:]]
    beyond = np.cumsum(counts[farthest[:-1]])
    gaps = np.flatnonzero(
        (outer > LEAST_GAP * inner) & (inner > 0) & (beyond <= max(MOST_SHARE * total, 1))
    )
    radius = LEAST_GAP / 2 * inner[gaps[-1]] if len(gaps) else np.inf

    at_zero, zero = (x[:, 0] == 0) & (x[:, -1] == 0), False
    if x.shape[1] == 2 and 0 < counts[at_zero].sum() < MOST_AT_ZERO * total:
        nearest = np.sqrt(squared_norms(points[~at_zero] - points[at_zero][0]).min())
        zero = bool(nearest > (OPEN_SEA if space.globe else 2 * _find_median(distances, counts)))
    return StrayPass(space, middle, radius, zero) if zero or len(gaps) else None


def _find_median(values: Array, counts: Array) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)]])


def _format_point(x: Array) -> str:
    return f"({', '.join(f'{value:.7g}' for value in x)})"
