"""`Items` are rows with several demands, a category, and the clusters that they come with."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from capclust._problem.metric import Space
from capclust._problem.rows import CLOSED, NONE, Rows
from capclust._support.arrays import Array, Matrix, find_in_sorted


@dataclass(frozen=True, eq=False)
class Items:
    """Each stands for `count` rows, and the other fields are those of one such row.

    The M *resources* of a cluster are the m demands, and then the rows of each category.

    Attributes:
        x: (n, d), embedded; or the travel costs, dense or sparse.
        demands: (n, m).
        stratum, previous, pinned: the number of a category or a cluster, or NONE.
        previous_site: the number of the row's former site, or NONE. It is set only where clusters
            are known by their sites, and `previous` then depends on which sites are chosen.
        number: the row's place in the input, or NONE if that is not known.
    """

    x: Matrix
    weight: Array
    demands: Array
    stratum: Array
    previous: Array
    pinned: Array
    previous_site: Array
    count: Array
    number: Array

    @classmethod
    def of(
        cls, rows: Rows, space: Space, categories: Array, cluster_of_site: Array | None = None
    ) -> "Items":
        """Make an item of each row. `categories` are the ascending codes of the strata.

        If the rows refer to sites, `cluster_of_site` is as `map_sites` gives it.
        """
        n, side = len(rows), rows.side_or_empty
        stratum = find_in_sorted(categories, side.stratum)
        previous, pinned = side.previous.astype(np.int64), side.pinned.astype(np.int64)
        previous_site = np.full(n, NONE)
        if cluster_of_site is not None:
            previous_site = previous
            previous, pinned = (find_clusters(one, cluster_of_site) for one in (previous, pinned))
        return cls(
            x=space.embed(rows.x) if isinstance(rows.x, np.ndarray) else space.embed_sparse(rows.x),
            weight=rows.weight,
            demands=rows.demands,
            stratum=stratum,
            previous=previous,
            pinned=pinned,
            previous_site=previous_site,
            count=np.ones(n),
            number=np.full(n, NONE),
        )

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, index: Array | slice) -> "Items":
        return Items(*(getattr(self, field.name)[index] for field in fields(self)))

    def with_counts(self, count: Array) -> "Items":
        return replace(self, count=count)

    def follow_sites(self, cluster_of_site: Array) -> "Items":
        """Return the items with the cluster that now has each one's former site as `previous`."""
        return replace(self, previous=find_clusters(self.previous_site, cluster_of_site))

    @property
    def anchor_cluster(self) -> Array:
        """(n,): each row's pinned cluster, or else its previous one."""
        return np.where(self.pinned > NONE, self.pinned, self.previous)

    @cached_property
    def has_numbered_clusters(self) -> bool:
        """Whether some rows tell clusters apart by their numbers."""
        return bool((self.anchor_cluster > NONE).any())

    def compute_payments(self, prices: Array) -> Array:
        """Return what each row pays in each cluster, (n, clusters), at `prices` (clusters, M).

        A row of no known category pays the mean of the categories' prices.
        """
        m = self.demands.shape[1]
        payments = self.demands[:, :1] * prices[:, 0] if m == 1 else self.demands @ prices[:, :m].T
        if prices.shape[1] > m:
            payments += np.vstack([prices[:, m:].T, prices[:, m:].mean(axis=1)])[self.stratum]
        return payments

    def compute_payment_in(self, prices: Array, cluster: Array) -> Array:
        """Return what each row (n,) pays in its own `cluster`. Its category must be known."""
        m = self.demands.shape[1]
        payment = np.einsum("ij,ij->i", self.demands, prices[cluster, :m])
        return payment + prices[cluster, m + self.stratum] if prices.shape[1] > m else payment

    def measure_size_in_rows(self, units: Array) -> Array:
        """Return how large each row is, with each demand counted in its `units` (M,)."""
        m = self.demands.shape[1]
        return (self.demands / units[:m]).sum(axis=1) + (len(units) > m)

    def compute_sizes(self, cluster: Array, shape: tuple[int, ...]) -> Array:
        """Return the sizes (clusters, M) if each item goes to its `cluster`."""
        (clusters, resources), m = shape, self.demands.shape[1]
        sizes = np.zeros(shape)
        for demand in range(m):
            sizes[:, demand] = np.bincount(cluster, self.count * self.demands[:, demand], clusters)
        if resources > m:
            cells = cluster * resources + m + self.stratum
            sizes += np.bincount(cells, self.count, sizes.size).reshape(shape)
        return sizes


def map_sites(chosen: Array) -> Array:
    """Return the cluster at each site, given the site (k,) of each cluster.

    The last entry stands for all higher numbers. A site that was not chosen has CLOSED.
    """
    cluster_of_site = np.full(chosen.max(initial=NONE) + 2, CLOSED)
    cluster_of_site[chosen] = np.arange(len(chosen))
    return cluster_of_site


def find_clusters(sites: Array, cluster_of_site: Array) -> Array:
    return np.where(sites > NONE, cluster_of_site.take(sites, mode="clip"), NONE)
