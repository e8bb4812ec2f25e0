"""The price rule, in NumPy alone: a row belongs where weight × cost + demand × price is least.

These are the paper's half-spaces. Each row's result is independent of the batch it came in.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from capclust._problem.metric import Space
from capclust._support.arrays import Array, spans, squared_norms
from capclust._support.hashing import mix, uniform

# Above this k the k × k table of walls is not built, and every wall counts alike.
MOST_WALLS = 2048
IN_CACHE = 1 << 16
# NumPy is slow along rows shorter than this.
NARROW = 16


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
        return self.space.cost(self.squared_to(x, labels))

    def squared_to(self, x: Array, labels: Array) -> Array:
        squared = np.empty(len(x))
        for span in spans(len(x), x.shape[1], IN_CACHE):
            squared[span] = squared_norms(x[span] - self.centers.take(labels[span], axis=0))
        return squared

    def margins(self, x: Array, weight: Array, demand: Array) -> tuple[Array, Array, Array]:
        """Each row's cluster, the cluster behind its nearest wall, and how far off that wall is.

        The margin is the extra cost of crossing, per unit of demand, times `walls`.
        """
        home, rival = self._place(x, weight, demand, self.walls)
        rate, priced = _rates(weight, demand)
        extra = rate * (self.costs(x, rival) - self.costs(x, home)) + (
            self.prices[rival] - self.prices[home]
        )
        margin = np.maximum(extra, 0) * self.wall(home, rival)
        return home, rival, np.where(priced & (rival != home), margin, np.inf)

    def inside(self, x: Array, weight: Array, demand: Array, depth: Array) -> Array:
        """The cluster of each row whose margin plainly passes that cluster's `depth`, or else −1.

        This takes half the time of `margins`.
        """
        home, _, lead = self._rank(x, *_rates(weight, demand), self._precisions[0], None)
        if self.walls is not None:
            depth = depth / self.walls.min(axis=1, where=self.walls > 0, initial=1e300)
        return np.where(lead > depth[home], home, -1)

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

    def nearly_best(self, x: Array, weight: Array, demand: Array) -> Array:
        """Like `labels` at half the cost, but a near tie may go either way."""
        precision = self._precisions[0]
        blocks = self._values(x, *_rates(weight, demand), precision)
        with np.errstate(all="ignore"):
            return np.concatenate([values.argmin(axis=1) for _, values, _ in blocks])

    @cached_property
    def _shifted(self) -> tuple[Array, Array, Array]:
        """An origin among the centres, to keep products small; the centres from it; their norms."""
        origin = np.median(self.centers, axis=0)
        return origin, self.centers - origin, squared_norms(self.centers - origin)

    @cached_property
    def _precisions(self) -> list[type]:
        norms = self._shifted[2]
        modest = (
            self.space.power <= 2
            and norms.min(initial=1, where=norms > 0) > 1e-20
            and norms.max() < 1e20
        )
        return [np.float32, np.float64] if modest else [np.float64]

    def _place(
        self, x: Array, weight: Array, demand: Array, walls: Array | None
    ) -> tuple[Array, Array]:
        """Best and second cluster. Where rounding could decide, a row is redone more exactly."""
        rate, priced = _rates(weight, demand)
        home, rival, todo = np.empty(len(x), np.intp), np.empty(len(x), np.intp), np.arange(len(x))
        for precision in self._precisions:
            home[todo], rival[todo], lead = self._rank(x, rate, priced, precision, walls)
            doubt = np.flatnonzero(~(lead > 0))
            todo, x, rate, priced = todo[doubt], x[doubt], rate[doubt], priced[doubt]
        for span in spans(len(x), len(self.centers)):
            values = self._priced(self.squared(x[span]), rate[span], priced[span])
            home[todo[span]], rival[todo[span]], _ = _best_two(values, walls)
        return home, rival

    def _rank(
        self, x: Array, rate: Array, priced: Array, precision: type, walls: Array | None
    ) -> tuple[Array, Array, Array]:
        """`_best_two` by matrix products, with all that rounding could add taken off the lead."""
        best, second = np.empty(len(x), np.intp), np.empty(len(x), np.intp)
        lead, norms, space = np.empty(len(x)), np.empty(len(x)), self.space
        factors: Array | None = None if walls is None else walls.astype(precision)
        unit = float(np.finfo(precision).eps)
        error = (unit * (x.shape[1] + 4)) ** min(1, space.power / 2) * space.power
        with np.errstate(all="ignore"):
            for span, values, norms[span] in self._values(x, rate, priced, precision):
                best[span], second[span], lead[span] = _best_two(values, factors)
            noise = rate * space.cost(2 * (norms + self._shifted[2][best])) * error
            noise += 8 * unit * np.abs(self.prices).max()
            return best, second, lead - noise * (1.0 if walls is None else walls.max(axis=1)[best])

    def _values(
        self, x: Array, rate: Array, priced: Array, precision: type
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks of rows: their cost + price at each centre, up to a constant; and their norms."""
        (k, d), (origin, shifted, center_norms) = self.centers.shape, self._shifted
        plain = self.space.quadratic and bool(priced.all() and (rate == 1).all())
        matrix: Array = np.vstack([-2 * shifted.T, center_norms + self.prices * plain]).astype(
            precision
        )
        rows = max(64, 2 * IN_CACHE // k, min(512, 8 * d))
        order: Literal["C", "F"] = "F" if d < NARROW else "C"
        buffer: Array = np.ones((min(rows, len(x)), d + 1), precision, order)
        for span in spans(len(x), 1, rows):
            block = buffer[: span.stop - span.start]
            apart = np.subtract(x[span], origin, out=block[:, :d], order=order)
            values, norms = block @ matrix, squared_norms(apart)
            if not plain:
                values += norms[:, None]
                values = self._priced(values, rate[span], priced[span])
            yield span, values, norms

    def _priced(self, squared: Array, rate: Array, priced: Array) -> Array:
        values, prices = self.space.cost(squared), self.prices.astype(squared.dtype)
        values *= rate.astype(squared.dtype)[:, None]
        np.add(values, prices, out=values, where=True if priced.all() else priced[:, None])
        return values

    def squared(self, x: Array) -> Array:
        """(n, k) squared distances, computed directly."""
        k, d = self.centers.shape
        squared = np.empty((len(x), k))
        for span in spans(len(x), k * d, IN_CACHE):
            apart = (x[span, None, :] - self.centers).reshape(-1, d)
            squared[span] = squared_norms(apart).reshape(-1, k)
        return squared


def _rates(weight: Array, demand: Array) -> tuple[Array, Array]:
    """Weight per unit of demand, and who pays a price. A row without demand goes to the nearest."""
    priced = demand > 0
    return np.divide(weight, demand, out=np.ones(len(weight)), where=priced), priced


def _best_two(values: Array, walls: Array | None) -> tuple[Array, Array, Array]:
    """Each row's least column, the next, and how clear that result is. Spoils `values`.

    With `walls` the next is the nearest wall, and it too must be clear of the one after it.
    """
    flat, starts = values.ravel(), np.arange(0, values.size, values.shape[1])
    best = values.argmin(axis=1)
    least = flat[starts + best]
    if walls is not None:
        values -= least[:, None]
        values *= walls.take(best, axis=0)
    flat[starts + best] = np.inf
    second = values.argmin(axis=1)
    lead = flat[starts + second]
    if walls is None:
        return best, second, lead - least
    flat[starts + second] = np.inf
    return best, second, np.fmin(lead, flat[starts + values.argmin(axis=1)] - lead)
