"""This module says what a backend does, and chooses one for a problem.

flow        One demand and no condition, for which assigning rows is a min-cost flow.
general     Any cost for a row in a cluster, and several resources, by linear programs.
connected   The same, with each cluster in one piece.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from capclust._coreset.dataset import Dataset
from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import Engine
from capclust._problem.bounds import Bounds
from capclust._problem.charges import Charges
from capclust._problem.evaluation import ReferenceCosts
from capclust._problem.items import Items
from capclust._problem.labeller import Labeller, PriceLabeller
from capclust._problem.metric import Space
from capclust._problem.model import CONNECTED, FLOW, GENERAL, Model
from capclust._problem.problem import Problem
from capclust._support.arrays import Array, Matrix
from capclust._support.errors import InfeasibleError

# The first backend that supports a problem gets it. Later ones take longer to import.
BACKENDS = FLOW, GENERAL, CONNECTED

A = TypeVar("A")


@dataclass(frozen=True, eq=False, kw_only=True)
class Clustering:
    """What a backend has found.

    Attributes:
        centers: (k, d), in the input's units.
        prices: (k, M).
        bounds: The limits that these clusters have.
        labeller: What labels any batch of streamed rows.
        is_exact: Whether the labels keep the limits.
        sample_size: The number of points that the centres were found on.
        labels: (n,), if the driver holds the rows.
        estimate: The pieces of a sketch's coreset and their labels, which stand in for the rows.
        references: The reference costs of the `labels` or the `estimate`.
        site_numbers, lowered_charges: These are as in `Model`.
        iterations: The assignments solved on all points.
        solver: What solved the last assignment, if one was solved.
        radius: The largest distance, if that was minimised.
        proven_slack: The most that other labels at these centres can save, if the search has
            proved more than the prices do.
        bound_over_sites: A proven bound on the cost of any choice of sites, if they cost to open.
    """

    space: Space
    centers: Array
    prices: Array
    bounds: Bounds
    labeller: Labeller
    is_exact: bool
    sample_size: int
    labels: Array | None = None
    estimate: tuple[Items, Array] | None = None
    references: ReferenceCosts | None = None
    site_numbers: Array | None = None
    lowered_charges: Charges | None = None
    iterations: int = 1
    solver: str | None = None
    radius: float | None = None
    proven_slack: float | None = None
    bound_over_sites: float | None = None


class Backend(ABC, Generic[A]):
    """The outer search calls `attempt` until one succeeds, and hands the one it keeps to `finish`.

    A subclass prepares its sample when it is made, for about `k` clusters.

    Attributes:
        space: The space in which it measures distances.
        sample, counts: The rows that it finds centres on, and how many rows each stands for.
    """

    name: ClassVar[str]
    space: Space
    sample: Matrix
    counts: Array

    def __init__(self, dataset: Dataset, problem: Problem, k: int) -> None:
        self.dataset, self.problem, self.engine = dataset, problem, dataset.engine

    @staticmethod
    @abstractmethod
    def supports(problem: Problem) -> bool: ...

    @staticmethod
    @abstractmethod
    def make_price_labeller(model: Model) -> PriceLabeller:
        """Return the labeller that applies a model's prices to any rows."""

    def count_needed_clusters(self, most: int) -> int:
        """Return a lower bound on k, up to `most`, from anything other than the sizes."""
        return 1

    def count_reachable_clusters(self, most: int) -> int:
        """Return the k, up to `most`, at which a search for the most clusters is to begin."""
        return most

    def rank_cluster_counts(self, fewest: int, most: int) -> list[tuple[int, float]]:
        """Return some k to try among sites that cost to open, each with its estimated total."""
        return []

    def compute_total(self, attempt: A) -> float:
        """Return the cost of an attempt with its opening costs, or 0 if that would take a pass."""
        return 0.0

    @abstractmethod
    def attempt(self, k: int, bounds: Bounds) -> A:
        """Solve for k clusters within these limits, or raise `InfeasibleError`."""

    @abstractmethod
    def finish(self, attempt: A) -> Clustering:
        """Do the work that is worth doing only once."""

    def explain(self, error: InfeasibleError) -> None:
        """Improve the message of the error that ends the search, which may take a pass."""


def choose_backend(problem: Problem) -> type[Backend[Any]]:
    return next(backend for backend in map(load_backend, BACKENDS) if backend.supports(problem))


def load_backend(name: str) -> type[Backend[Any]]:
    backend: type[Backend[Any]] = import_module(f"capclust._backends.{name}").BACKEND
    return backend


def compare_held_labels(engine: Engine, labeller: PriceLabeller, labels: Array) -> ReferenceCosts:
    """Return the reference costs of the labels (n,) of rows that the driver holds."""
    assert isinstance(engine, ArrayEngine)
    parts = engine.map(lambda rows: labeller.compare(rows, labels[rows.position]), identified=True)
    return ReferenceCosts(*np.sum(list(parts), axis=0).tolist())
