"""This module defines the `Sketch` that users hold, and its stored form."""

from collections.abc import Iterator
from copy import copy
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from capclust._coreset.result import Coreset
from capclust._engine.inputs import check_rows
from capclust._engine.tally import merge
from capclust._problem.metric import Space
from capclust._problem.problem import build_problem
from capclust._problem.roles import Roles
from capclust._problem.rows import LARGEST, Rows
from capclust._sketch.decoding import decode
from capclust._sketch.encoding import Tables, add_rows, make_empty_tables, read_totals
from capclust._sketch.layout import Layout
from capclust._sketch.peeling import peel
from capclust._sketch.spelling import EXACT, SpellingPass, hash_spelled_ids, list_likely_spellings
from capclust._solve.jit import kernel
from capclust._storage.formats import reading, seal, unseal
from capclust._support.arrays import Array, split_rows, to_dense
from capclust._support.arrow import unwrap
from capclust._support.errors import InputError, SketchError
from capclust._support.ids import hash_ids
from capclust._support.progress import log

VERSION = 2
DEFAULT_SIZE = 4000
MOST_BYTES = 1 << 31
# So many ids of a batch tell whether format 1 would have spelled them otherwise.
PROBE = 1000


class Sketch:
    """This is a linear summary of rows under inserts and deletes, from which a coreset is read.

    A delete cancels its insert exactly, order does not matter, and sketches of parts of the data
    merge into the sketch of the whole. Its memory depends only on `size` and the dimension.

    Args:
        low: The lowest corner (d,) of the box that rows are expected in. Rows outside it work too.
        high: The highest corner (d,) of that box.
        k: The number of clusters that the coreset should serve.
        size: The most points in the coreset.
        power: The exponent of the distance, which is 2 for k-means and 1 for k-median.
        seed: The seed of the hashes. Sketches merge only if all their arguments are the same.

    >>> sketch = Sketch([0, 0], [10, 10], k=2, size=100)
    >>> sketch.insert([[1, 1], [2, 2], [9, 9]])
    >>> sketch.delete([[2, 2]])
    >>> sorted(sketch.coreset().points.tolist())
    [[1.0, 1.0], [9.0, 9.0]]
    """

    # How ids become text; None while that is not known of a sketch of format 1.
    _spelling: str | None = None
    # Whether this object has taken ids that format 1 would have spelled otherwise.
    _respelled = False

    def __init__(
        self,
        low: Any,
        high: Any,
        k: int = 20,
        size: int = DEFAULT_SIZE,
        power: float = 2,
        seed: int = 0,
    ) -> None:
        problem = build_problem(Roles(), k, power=power, seed=seed, coreset_size=size)
        problem.check_suits_coreset()
        self._k, self._power = int(k), float(power)
        self._layout = Layout(*_check_box(low, high), int(size), problem.seed)
        needed = 8 * sum(words * places for words, places in self._layout.shapes.values())
        if needed > MOST_BYTES:
            raise InputError(
                f"A sketch of size {size:,} for {self._layout.width:,} features takes "
                f"{needed / 1e9:.1f} GB, "
                f"above the {MOST_BYTES / 1e9:.1f} GB supported. Lower the size or the dimension."
            )
        self._tables = make_empty_tables(self._layout)
        self._spelling = EXACT

    def insert(
        self, X: Any, ids: Any = None, *, sample_weight: Any = None, demand: Any = None
    ) -> None:
        """Add the rows of X (n, d). `ids` (n,), of any common type, tell identical rows apart."""
        self._update(X, ids, sample_weight, demand, 1)

    def delete(
        self, X: Any, ids: Any = None, *, sample_weight: Any = None, demand: Any = None
    ) -> None:
        """Take rows out. Give each exactly as it was inserted, here or in a sketch to merge."""
        self._update(X, ids, sample_weight, demand, -1)

    def merge(self, other: "Sketch") -> "Sketch":
        """Return a new sketch of both streams. Neither of the two changes."""
        if not isinstance(other, Sketch):
            raise SketchError(f"A sketch merges with a sketch, not with {type(other).__name__}.")
        for name, value in self._arguments.items():
            if other._arguments[name] != value:
                raise SketchError(
                    f"These sketches differ in {name}: {value} and {other._arguments[name]}. "
                    "Only sketches made with the same arguments merge."
                )
        spellings = {sketch._spelling for sketch in (self, other) if not sketch._is_empty}
        tables = {name: table + other._tables[name] for name, table in self._tables.items()}
        is_mixed = spellings == {None, EXACT}
        if len(spellings - {None}) > 1 or (
            is_mixed and (self._respelled or other._respelled or self._misses_deletes(tables))
        ):
            raise SketchError(
                "One of these sketches was stored in format 1, which wrote such ids differently, "
                "so deletes would not cancel. Call `insert` and `delete` on that sketch itself."
            )
        merged = self._with_tables(tables, min(spellings - {None}, default=None))  # type: ignore[type-var]
        merged._respelled = self._respelled or other._respelled
        return merged

    @property
    def rows(self) -> int:
        """This is the number of inserts less the number of deletes."""
        return read_totals(self._tables)[0]

    def coreset(self) -> Coreset:
        """Return a coreset of the rows that remain. Raise `SketchError` if none can be trusted."""
        rows = decode(self._layout, self._tables, self._k, Space(power=self._power)).rows
        return Coreset(rows.x, rows.weight, rows.demand)

    def to_bytes(self) -> bytes:
        """Return a versioned, checksummed form. Sketches of the same rows give the same bytes."""
        return self._seal(EXACT if self._is_empty else self._spelling)

    def _seal(self, spelling: str | None) -> bytes:
        pieces = []
        for table in self._tables.values():
            used = table.any(axis=0)
            pieces += [
                np.packbits(used).tobytes(),
                table.compress(used, axis=1).astype("<u8", copy=False).tobytes(),
            ]
        if spelling is None:
            return seal("sketch", 1, self._arguments, b"".join(pieces))
        return seal("sketch", VERSION, self._arguments | {"ids": spelling}, b"".join(pieces))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Sketch":
        """Return the sketch that `to_bytes` stored.

        Raise `StorageError` if it is damaged or too new.
        """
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
            if not sketch._is_empty:
                sketch._spelling = None if header["version"] == 1 else str(header["ids"])
            return sketch

    def __repr__(self) -> str:
        return f"<Sketch of {self.rows:,} rows: k={self._k}, size={self._layout.size}>"

    @property
    def _arguments(self) -> dict[str, Any]:
        return {**asdict(self._layout), "k": self._k, "power": self._power}

    @property
    def _is_empty(self) -> bool:
        return not self.rows and not any(table.any() for table in self._tables.values())

    def _with_tables(self, tables: Tables, spelling: str | None) -> "Sketch":
        sketch = copy(self)
        sketch._tables = tables
        sketch._spelling = EXACT if sketch._is_empty else spelling
        return sketch

    def _misses_deletes(self, tables: Tables) -> bool:
        """Return whether these tables have a delete beside an insert of the same values.

        That shows ids which were spelled differently, since a stored sketch does not say so.
        """
        found = peel(self._layout, tables["buckets"])
        values = found.rows.key
        return bool(np.isin(values[found.copies < 0], values[found.copies > 0]).any())

    def _make_spelling_pass(self, spellings: list[str]) -> SpellingPass:
        held = peel(self._layout, self._tables["buckets"])
        return SpellingPass(self._layout, held.hashes[held.copies > 0], spellings)

    def _update(self, x: Any, ids: Any, weight: Any, demand: Any, sign: int) -> None:
        data = check_rows(x, weight, demand, empty=True)
        n, width = data.rows.x.shape
        if width != self._layout.width:
            raise InputError(
                f"The sketch is for rows of {self._layout.width} features, not {width}."
            )
        column = None if ids is None else _as_column(ids, n)

        def iterate_batches() -> Iterator[Rows]:
            for span in split_rows(n, width):
                weight = data.rows.weight[span]
                ids = None if column is None else column[span]
                signs = np.full(len(weight), sign)
                yield Rows(
                    to_dense(data.rows.x[span]), weight, data.rows.demand[span], ids, sign=signs
                )

        spelling = self._spelling or EXACT
        if column is not None and self._spelling is None:
            work = self._make_spelling_pass(list_likely_spellings(column.type))
            spelling, settled = work.choose_spelling(
                merge(map(work, iterate_batches())), column.type
            )
            self._spelling = spelling if settled else None
        if column is not None and spelling == EXACT and not self._respelled:
            self._respelled = _differs_from_format_1(column[:PROBE])
        for rows in iterate_batches():
            add_rows(self._tables, self._layout, rows, spelling, _scatter)


@kernel
def _scatter(table: Array, places: Array, words: Array) -> None:
    """Run `encoding.scatter` compiled. Executors have no Numba, but this process does."""
    for word in range(len(table)):
        line, values = table[word], words[word]
        if values.any():
            for index in places:
                for row in range(len(values)):
                    line[np.uint64(index[row])] += values[row]


def _check_box(low: Any, high: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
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


def _differs_from_format_1(ids: pa.Array) -> bool:
    former = list_likely_spellings(ids.type)[0]
    return former != EXACT and bool(np.any(hash_spelled_ids(ids, former) != hash_ids(ids)))


def _as_column(ids: Any, rows: int) -> pa.Array:
    if hasattr(ids, "columns"):
        raise InputError("ids must be one column, and not a table. Pass table[name].")
    if getattr(ids, "shape", ())[1:] == (1,):  # stored sketches may hold such ids as they are
        log.warning("These ids have the shape (n, 1), and cancel only ids of that shape")
    try:
        column = _as_arrow(ids)
        column = unwrap(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)
        if len(column) != rows:
            raise ValueError(f"there are {len(column):,}")
        hash_ids(column[:1])
        return column
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"ids must hold one number, text, date or the like for each of the {rows:,} rows: "
            f"{error}"
        ) from None


def _as_arrow(ids: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(ids, pa.Array | pa.ChunkedArray):
        return ids
    try:
        return pa.array(ids)
    except (pa.ArrowException, OverflowError):  # integers beyond 64 bits, or types that differ
        return pa.array([None if one is None else str(one) for one in ids], pa.string())
