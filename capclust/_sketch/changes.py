"""This pass finds what each file of changes holds, and sketches the rows that are new."""

from dataclasses import dataclass, replace

import numpy as np

from capclust._engine.tally import Summary, Tally
from capclust._problem.rows import Rows
from capclust._sketch.encoding import SketchPass
from capclust._support.arrays import Array
from capclust._support.hashing import mix


@dataclass(frozen=True, eq=False)
class ChangesPass:
    """The rows fall into ranges that begin at `starts`. Only the `wanted` ones are sketched.

    "ranges" holds for each its inserts, deletes, rows that are neither, and `Contents.mark`.
    """

    sketch: SketchPass
    starts: Array
    wanted: Array

    def __call__(self, rows: Rows) -> Summary:
        assert rows.position is not None
        ranges = np.searchsorted(self.starts, rows.position, "right") - 1
        sign = np.ones(len(rows), np.int64) if rows.sign is None else rows.sign
        # Beside files that have a column of operations, an older one without it has only nulls.
        # Those were inserts. In a file that is new, the caller refuses them.
        deleted = sign < 0
        hashes = mix(rows.key if rows.ids is None else rows.key + rows.tie_breaker, 8)
        sums = np.column_stack([~deleted, deleted, sign == 0, np.where(deleted, -hashes, hashes)])
        rows, wanted = replace(rows, sign=np.where(deleted, -1, 1)), self.wanted[ranges]
        summary = self.sketch(rows if wanted.all() else rows[wanted]) if wanted.any() else {}
        return summary | {"ranges": Tally.of(ranges, sums)}
