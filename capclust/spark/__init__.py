"""This package has estimators and models for Spark ML, on classic Spark and on Spark Connect."""

from capclust._support.extras import check_pyarrow as _check_pyarrow

_check_pyarrow()

from capclust.spark._estimators import CapacitatedKMeans, CapacitatedKMedians
from capclust.spark._model import CapacitatedKMeansModel, CapacitatedKMeansSummary

__all__ = [
    "CapacitatedKMeans",
    "CapacitatedKMeansModel",
    "CapacitatedKMeansSummary",
    "CapacitatedKMedians",
]

# A saved pipeline names each stage by its module and class, and that name must never change.
for _public in (CapacitatedKMeans, CapacitatedKMeansModel, CapacitatedKMedians):
    _public.__module__ = __name__
