"""This pass finds the rows that lie far from all others. It runs next to the rows."""

from dataclasses import dataclass

import numpy as np

from capclust._engine.tally import Summary, Tally
from capclust._engine.texts import encode_ids
from capclust._problem.metric import Space
from capclust._problem.rows import Rows
from capclust._support.arrays import Array, squared_norms

# A warning names so many rows.
SHOWN_STRAYS = 5


@dataclass(frozen=True, eq=False)
class StrayPass:
    """Counts the rows beyond `radius` from `middle`, and those at `zero`; and keeps the first."""

    space: Space
    middle: Array
    radius: float
    zero: bool

    def mark(self, x: Array) -> Array:
        far = squared_norms(self.space.embed(x) - self.middle) > self.radius**2
        return far | ~x.any(axis=1) if self.zero else far

    def __call__(self, rows: Rows) -> Summary:
        strays = rows[self.mark(rows.x)]
        keys = strays.position if strays.position is not None else strays.tie_breaker
        keys = strays.key if keys is None else keys
        first = np.argsort(keys)[:SHOWN_STRAYS]
        samples = np.hstack([strays.x[first], encode_ids(strays[first])])
        return {
            "count": Tally.from_sums(np.array([len(strays)])),
            "first": Tally.of(keys[first], np.ones((len(first), 1)), sample=lambda at: samples[at]),
        }
