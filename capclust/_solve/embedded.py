"""`EmbeddedRows` embeds rows as they are read, which spares a copy of a large float32 matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from capclust._problem.costs import FLOAT32_NORMS
from capclust._problem.metric import Space
from capclust._support.arrays import Array, squared_norms


@dataclass(frozen=True, eq=False)
class EmbeddedRows:
    """Like the matrix `space.embed(rows)`, as far as the solver asks."""

    rows: Array
    space: Space
    dtype = np.dtype(np.float32)  # the precision that products of these rows need

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape

    def __getitem__(self, index: Any) -> Array:
        x = self.rows[index].astype(np.float64)
        return self.space.embed(x, out=x)

    def toarray(self) -> Array:
        return self[:]

    def take_as_float32(self, index: Any) -> Array:
        """Return some rows to the precision of float32, which is quicker."""
        rows = self.rows[index]
        if self.space.scale is not None:
            return rows * (1 / self.space.scale).astype(np.float32)
        with np.errstate(all="ignore"):
            norms = squared_norms(rows)
        least, most = FLOAT32_NORMS
        if not least < norms.min() <= norms.max() < most:
            return self[index].astype(np.float32)
        return rows * (1 / np.sqrt(norms))[:, None]
