"""This module measures distances.

Every metric is a function of the straight line between embedded rows.
"""

from dataclasses import dataclass

import numpy as np

from capclust._support.arrays import Array, Matrix, squared_norms, to_dense
from capclust._support.errors import InputError

EARTH_RADIUS_KM = 6371.0088
# Distance along a globe climbs without bound against the chord at the antipode. This caps that.
NEAR_ANTIPODE = 1e-4
# Costs stay under 10^this, which leaves room for prices and for the solver's stand-in for infinity.
MOST_DIGITS = 280


@dataclass(frozen=True, eq=False)
class Space:
    """A metric, a power (the paper's r), and the divisors that standardize the features."""

    metric: str = "euclidean"
    power: float = 2.0
    scale: Array | None = None

    @property
    def globe(self) -> float:
        """The radius of the sphere along which distance is measured; 0 for straight lines."""
        return EARTH_RADIUS_KM if self.metric == "haversine" else 0.0

    @property
    def quadratic(self) -> bool:
        """Whether cost is the squared straight-line distance itself."""
        return self.power == 2 and not self.globe

    def embed(self, x: Array, out: Array | None = None) -> Array:
        """Return rows (n, d) in the input's units, as the points between which distance is taken.

        `out`, which may be `x` itself, is room that the result may use.
        """
        if self.metric == "haversine":
            lat, lon = np.radians(x[:, 0]), np.radians(x[:, 1])
            ring = np.cos(lat)
            return self.globe * np.column_stack(
                [ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)]
            )
        if self.metric == "cosine":
            return self.project(x, out)
        return x if self.scale is None else np.divide(x, self.scale, out=out)

    def embed_sparse(self, x: Matrix) -> Matrix:
        """Embed the rows of a CSR matrix. They stay sparse, except on the globe."""
        if self.globe:
            return self.embed(to_dense(x))
        if self.metric != "cosine" and self.scale is None:
            return x
        x = x.copy()
        if self.scale is not None:
            x.data /= self.scale[x.indices]
        else:
            norms = np.sqrt(np.add.reduceat(x.data**2, x.indptr[:-1]))
            x.data /= np.repeat(norms, np.diff(x.indptr))
        return x

    def restore(self, points: Array) -> Array:
        """Return embedded points in the input's units."""
        if self.metric == "haversine":
            x, y, z = points.T
            return np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))
        return points if self.scale is None else points * self.scale

    def project(self, points: Array, out: Array | None = None) -> Array:
        """Return the closest places at which a centre may lie: on the sphere, if there is one."""
        if self.metric == "euclidean":
            return points
        norms = np.sqrt(squared_norms(points))
        unit = np.divide(points, np.where(norms > 0, norms, 1.0)[:, None], out=out)
        # Rows that cancel out have no mean direction; any is as good as another.
        unit[norms == 0, 0] = 1.0
        return unit * self.globe if self.globe else unit

    def bound_extent(self, low: Array, high: Array) -> float:
        """Return a bound on the straight-line distance between embedded rows of this box."""
        if self.metric != "euclidean":
            return 2 * (self.globe or 1.0)
        return float(np.hypot.reduce(self.embed(high - low), initial=0.0)) or 1.0

    def bound_distance(self, low: Array, high: Array) -> float:
        """Return a bound on the distance between two places in this box, or in its convex hull."""
        widest = float(self.to_distance(np.array(self.bound_extent(low, high) ** 2)))
        if not self.globe:
            return widest
        latitudes, longitudes = np.radians([low, high]).T
        widest_ring = np.cos(np.clip(0, *latitudes))
        across, along = np.minimum(np.ptp([latitudes, longitudes], axis=1), np.pi)
        haversine = np.sin(across / 2) ** 2 + (widest_ring * np.sin(along / 2)) ** 2
        # Beyond a quarter of the globe's girth, the hull of some places is wider than they are.
        return float(2 * self.globe * np.arcsin(haversine**0.5)) if haversine < 0.5 else widest

    def check_extent(self, low: Array, high: Array, weight: float) -> None:
        """Refuse data whose cost would overflow."""
        if (
            max(self.power, 2) * np.log10(self.bound_extent(low, high)) + max(np.log10(weight), 0)
            > MOST_DIGITS
        ):
            raise InputError(
                f"Distances to the power {self.power:g} overflow on these features. "
                "Divide them by a constant, standardize them, or lower the power."
            )

    def to_distance(self, squared: Array) -> Array:
        """Return the distance, from squared straight-line distance."""
        chord = np.sqrt(np.maximum(squared, 0.0))
        if not self.globe:
            return chord
        return 2 * self.globe * np.arcsin(np.minimum(chord / (2 * self.globe), 1.0))

    def to_cost(self, squared: Array) -> Array:
        """Return distance^power, from squared straight-line distance."""
        return squared if self.quadratic else self.to_distance(squared) ** self.power

    def to_weiszfeld_weight(self, squared: Array) -> Array:
        """Return the cost's derivative divided by the distance, up to a constant.

        A row that lies on its centre has no direction to pull in, and gets 0.
        """
        if self.quadratic:
            return np.ones_like(squared)
        apart = squared > 0
        squared = np.where(apart, squared, 1.0)
        slope = self.to_distance(squared) ** (self.power - 1) / np.sqrt(squared)
        if self.globe:
            slope /= np.sqrt(np.maximum(1 - squared / (2 * self.globe) ** 2, NEAR_ANTIPODE))
        return slope * apart

    @property
    def step_size(self) -> float:
        """The share of a Weiszfeld step that does not overshoot."""
        return 1 / max(1.0, self.power - 1)


def enclose(*places: Array | None) -> Array:
    """Return the box (2, d) of the least and greatest values in these arrays of places."""
    stacked = np.vstack([one for one in places if one is not None])
    return np.array([stacked.min(axis=0), stacked.max(axis=0)])
