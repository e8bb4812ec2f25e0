"""The price rule, in NumPy alone: a row belongs where weight × cost + demand × price is least.

These are the paper's half-spaces. Each row's result is independent of the batch it came in.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capclust._arrays import Array, spans, squared_norms
from capclust._hashing import mix, uniform
from capclust._metric import Space

# Above this k the k × k table of walls is not built, and every wall counts alike.
MOST_WALLS = 2048
IN_CACHE = 1 << 16


@dataclass(frozen=True, eq=False)
class Pricing:
    """Embedded centres (k, d) and their prices (k,)."""

    space: Space
    centers: Array
    prices: Array

    def __reduce__(self) -> tuple[type, tuple[Space, Array, Array]]:
        """Send a task only the fields, and not the k × k tables cached from them."""
        return Pricing, (self.space, self.centers, self.prices)

    def labels(self, x: Array, weight: Array, demand: Array) -> Array:
        """The cluster of each embedded row."""
        return self._place(x, weight, demand, None)[0]

    def costs(self, x: Array, labels: Array) -> Array:
        """distance^power from each embedded row to the centre given for it."""
        squared = np.empty(len(x))
        for span in spans(len(x), x.shape[1], IN_CACHE):
            squared[span] = squared_norms(x[span] - self.centers.take(labels[span], axis=0))
        return self.space.cost(squared)

    def margins(self, x: Array, weight: Array, demand: Array) -> tuple[Array, Array, Array]:
        """Each row's cluster, the cluster behind its nearest wall, and how far off that wall is.

        The margin is the extra cost of crossing, per unit of demand, times `walls`.
        """
        home, rival = self._place(x, weight, demand, self.walls)
        rate = weight / np.where(demand > 0, demand, 1.0)
        extra = rate * (self.costs(x, rival) - self.costs(x, home)) + (
            self.prices[rival] - self.prices[home]
        )
        margin = np.maximum(extra, 0) * self.wall(home, rival)
        return home, rival, np.where((demand > 0) & (rival != home), margin, np.inf)

    @cached_property
    def walls(self) -> Array | None:
        """(k, k) factors that turn the cost of crossing from a to b into a distance.

        Cost climbs fast across a wall between remote centres, so prices jump there. As a distance,
        a margin ranks the rows at such a wall fairly against the rows at all others.
        """
        k = len(self.centers)
        if k > MOST_WALLS:
            return None
        apart = self.space.distance(self.squared(self.centers))
        apart = np.maximum(apart, 1e-6 * (np.median(apart) or apart.max() or 1.0))
        # The jitter keeps two walls from being exactly as near, which rounding would then decide.
        jitter = 1 + 1e-3 * uniform(mix(np.arange(k * k))).reshape(k, k)
        walls = jitter * apart ** (1 - self.space.power)
        np.fill_diagonal(walls, 0)
        return walls

    def wall(self, home: Array, rival: Array) -> Array | float:
        return 1.0 if self.walls is None else self.walls.ravel()[home * len(self.centers) + rival]

    def reach(self, prices: Array) -> Array:
        """For each cluster, the margin beyond which no row leaves it at other `prices`."""
        change = prices - self.prices
        if self.walls is None:
            return change - change.min()
        return ((change[:, None] - change) * self.walls).max(axis=1)

    @cached_property
    def _origin(self) -> Array:
        return np.median(self.centers, axis=0)

    def _place(
        self, x: Array, weight: Array, demand: Array, walls: Array | None
    ) -> tuple[Array, Array]:
        """Best and second cluster: by matrix product, or directly where rounding could decide."""
        (k, d), space = self.centers.shape, self.space
        priced = demand > 0
        rate = np.where(priced, weight / np.where(priced, demand, 1.0), 1.0)
        plain = space.quadratic and bool(priced.all() and (rate == 1).all())
        shifted = self.centers - self._origin
        center_norms = squared_norms(shifted)
        matrix = np.vstack([-2 * shifted.T, center_norms + (self.prices if plain else 0)])

        home, rival = np.empty(len(x), np.intp), np.empty(len(x), np.intp)
        lead, norms = np.empty(len(x)), np.empty(len(x))
        for span in spans(len(x), 1, max(64, IN_CACHE // k, min(512, 8 * d))):
            block = np.ones((span.stop - span.start, d + 1))
            np.subtract(x[span], self._origin, out=block[:, :d])
            norms[span] = squared_norms(block[:, :d])
            values = block @ matrix
            if not plain:
                values += norms[span, None]
                values = self._priced(values, rate[span], priced[span])
            home[span], rival[span], lead[span] = _best_two(values, walls)

        scale = 4 * (norms + center_norms[home])
        rounding = (4e-16 * (d + 4)) ** min(1, space.power / 2) * space.power
        noise = rate * space.cost(scale) * rounding + 1e-14 * np.abs(self.prices).max()
        doubt = lead <= noise * (1.0 if walls is None else walls.max(axis=1)[home])
        if walls is not None:  # far from the origin, rounding may also pick the wall
            doubt |= scale > 1e7 * self._spacing[home]
        doubtful = np.flatnonzero(doubt)
        for span in spans(len(doubtful), k):
            index = doubtful[span]
            values = self._priced(self.squared(x[index]), rate[index], priced[index])
            home[index], rival[index], _ = _best_two(values, walls)
        return home, rival

    @cached_property
    def _spacing(self) -> Array:
        """The squared distance from each centre to the nearest other."""
        squared = self.squared(self.centers)
        return np.where(squared > 0, squared, np.inf).min(axis=1)

    def _priced(self, squared: Array, rate: Array, priced: Array) -> Array:
        values = self.space.cost(squared)
        values *= rate[:, None]
        values += self.prices if priced.all() else self.prices * priced[:, None]
        return values

    def squared(self, x: Array) -> Array:
        """(n, k) squared distances, computed directly."""
        k, d = self.centers.shape
        squared = np.empty((len(x), k))
        for span in spans(len(x), k * d, IN_CACHE):
            apart = (x[span, None, :] - self.centers).reshape(-1, d)
            squared[span] = squared_norms(apart).reshape(-1, k)
        return squared


def _best_two(values: Array, walls: Array | None) -> tuple[Array, Array, Array]:
    """Each row's least column, the next (as scaled by `walls`), and its lead. Spoils `values`."""
    flat, starts = values.ravel(), np.arange(0, values.size, values.shape[1])
    best = values.argmin(axis=1)
    least = flat[starts + best]
    if walls is not None:
        values -= least[:, None]
        values *= walls.take(best, axis=0)
        least = 0.0
    flat[starts + best] = np.inf
    second = values.argmin(axis=1)
    return best, second, flat[starts + second] - least
