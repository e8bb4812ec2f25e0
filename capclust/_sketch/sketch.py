"""The `Sketch` that users hold, and its stored form."""

from copy import copy
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pyarrow as pa

from capclust._arrays import Array, dense, spans
from capclust._coreset.result import Coreset
from capclust._errors import InputError, SketchError
from capclust._hashing import hash_ids
from capclust._inputs import check_rows
from capclust._limits import Request
from capclust._metric import Space
from capclust._options import Options
from capclust._rows import LARGEST, Rows
from capclust._sketch.decoding import decode
from capclust._sketch.encoding import Tables, add_rows, empty_tables, exact_totals
from capclust._sketch.layout import Layout
from capclust._solve.jit import kernel
from capclust._storage.formats import reading, seal, unseal

VERSION = 1
MOST_BYTES = 1 << 31


class Sketch:
    """A linear summary of a set of rows under inserts and deletes, from which a coreset is read.

    A delete cancels its insert exactly, order does not matter, and sketches of parts of the data
    merge into the sketch of the whole. Its memory depends only on `size` and the dimension.

    Args:
        low, high: (d,) corners of the box that rows are expected in. Rows outside it work too.
        k: the number of clusters that the coreset should serve.
        size: the most points in the coreset.
        power: 2 for k-means, 1 for k-median.
        seed: sketches merge only if it, and all other arguments, are the same.

    >>> sketch = Sketch([0, 0], [10, 10], k=2, size=100)
    >>> sketch.insert([[1, 1], [2, 2], [9, 9]])
    >>> sketch.delete([[2, 2]])
    >>> sorted(sketch.coreset().points.tolist())
    [[1.0, 1.0], [9.0, 9.0]]
    """

    def __init__(
        self, low: Any, high: Any, k: int = 20, size: int = 4000, power: float = 2, seed: int = 0
    ) -> None:
        options = Options(Request(k), power=power, seed=seed, coreset_size=size)
        self._k, self._power = int(k), float(power)
        self._layout = Layout(*_box(low, high), int(size), options.seed)
        needed = 8 * sum(words * places for words, places in self._layout.shapes.values())
        if needed > MOST_BYTES:
            raise InputError(
                f"A sketch of size {size:,} for {self._layout.width:,} features takes "
                f"{needed / 1e9:.1f} GB, "
                f"above the {MOST_BYTES / 1e9:.1f} GB supported. Lower the size or the dimension."
            )
        self._tables = empty_tables(self._layout)

    def insert(
        self, X: Any, ids: Any = None, *, sample_weight: Any = None, demand: Any = None
    ) -> None:
        """Add the rows of X (n, d). `ids` (n,), numbers or text, tell identical rows apart."""
        self._update(X, ids, sample_weight, demand, 1)

    def delete(
        self, X: Any, ids: Any = None, *, sample_weight: Any = None, demand: Any = None
    ) -> None:
        """Take rows out. Give each exactly as it was inserted, here or in a sketch to merge."""
        self._update(X, ids, sample_weight, demand, -1)

    def merge(self, other: "Sketch") -> "Sketch":
        """A new sketch of both streams. Neither of the two changes."""
        if not isinstance(other, Sketch):
            raise SketchError(f"A sketch merges with a sketch, not with {type(other).__name__}.")
        for name, value in self._arguments.items():
            if other._arguments[name] != value:
                raise SketchError(
                    f"These sketches differ in {name}: {value} and {other._arguments[name]}. "
                    "Only sketches made with the same arguments merge."
                )
        return self._with(
            {name: table + other._tables[name] for name, table in self._tables.items()}
        )

    @property
    def rows(self) -> int:
        """Inserts less deletes."""
        return exact_totals(self._tables)[0]

    def coreset(self) -> Coreset:
        """A coreset of the rows that remain. Raises `SketchError` if none can be trusted."""
        rows, _ = decode(self._layout, self._tables, self._k, Space(power=self._power))
        return Coreset(rows.x, rows.weight, rows.demand)

    def to_bytes(self) -> bytes:
        """A versioned, checksummed form. Sketches of the same rows give the same bytes."""
        pieces = []
        for table in self._tables.values():
            used = table.any(axis=0)
            pieces += [
                np.packbits(used).tobytes(),
                table.compress(used, axis=1).astype("<u8", copy=False).tobytes(),
            ]
        return seal("sketch", VERSION, self._arguments, b"".join(pieces))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Sketch":
        """The sketch that `to_bytes` stored. Raises `StorageError` if it is damaged or too new."""
        with reading("This data", "sketch"):
            header, payload = unseal(data, "This data", "sketch", VERSION)
            sketch = cls(*(header[name] for name in ("low", "high", "k", "size", "power", "seed")))
            for table in sketch._tables.values():
                words, places = table.shape
                bitmap = np.frombuffer(payload, np.uint8, -(-places // 8))
                used = np.flatnonzero(np.unpackbits(bitmap, count=places))
                values = np.frombuffer(payload, "<u8", words * len(used), len(bitmap))
                table[:, used] = values.reshape(words, -1)
                payload = payload[bitmap.nbytes + values.nbytes :]
            return sketch

    def __repr__(self) -> str:
        return f"<Sketch of {self.rows:,} rows: k={self._k}, size={self._layout.size}>"

    @property
    def _arguments(self) -> dict[str, Any]:
        return {**asdict(self._layout), "k": self._k, "power": self._power}

    def _with(self, tables: Tables) -> "Sketch":
        sketch = copy(self)
        sketch._tables = tables
        return sketch

    def _update(self, x: Any, ids: Any, weight: Any, demand: Any, sign: int) -> None:
        data = check_rows(x, weight, demand, empty=True)
        n, width = data.x.shape
        if width != self._layout.width:
            raise InputError(
                f"The sketch is for rows of {self._layout.width} features, not {width}."
            )
        tickets = None if ids is None else _tickets(ids, n)
        for span in spans(n, width):
            rows = Rows(
                dense(data.x[span]),
                data.weight[span],
                data.demand[span],
                None if tickets is None else tickets[span],
            )
            add_rows(
                self._tables, self._layout, replace(rows, sign=np.full(len(rows), sign)), _scatter
            )


@kernel
def _scatter(table: Array, places: Array, words: Array) -> None:
    """`encoding.scatter`, compiled. Executors have no Numba, but this process does."""
    for word in range(len(table)):
        line, values = table[word], words[word]
        if values.any():
            for index in places:
                for row in range(len(values)):
                    line[np.uint64(index[row])] += values[row]


def _box(low: Any, high: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    try:
        corners = np.array(np.broadcast_arrays(np.atleast_1d(low), high), np.float64) + 0.0
    except (TypeError, ValueError):
        corners = np.zeros(0)
    if (
        corners.ndim != 2
        or not corners.size
        or not (np.abs(corners) < LARGEST).all()
        or (corners[0] > corners[1]).any()
    ):
        raise InputError(
            "low and high must each hold one finite number per feature, with low ≤ high."
        )
    return tuple(corners[0].tolist()), tuple(corners[1].tolist())


def _tickets(ids: Any, rows: int) -> Any:
    try:
        column = pa.chunked_array([pa.array(ids)]).combine_chunks()
        if len(column) != rows:
            raise ValueError(f"there are {len(column):,}")
        return hash_ids(column)
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"ids must hold one number or text for each of the {rows:,} rows: {error}"
        ) from None
