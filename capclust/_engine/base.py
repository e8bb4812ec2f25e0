"""This module has what the pipeline asks of an engine, and the bookkeeping that all engines
share.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from capclust._engine.passes import SHOWN_FEATURES, CheckedPass, EvaluationPass, Pass, RowChecksum
from capclust._engine.shuffle import Jobs, Parcels
from capclust._engine.tally import Summary, Tally
from capclust._problem.cluster_columns import PROVISIONAL, ClusterReader
from capclust._problem.evaluation import Evaluation, Evaluator
from capclust._problem.labeller import Labeller
from capclust._problem.memory import check_dimension
from capclust._problem.options import PRECOMPUTED
from capclust._problem.roles import Roles
from capclust._problem.rows import FAULTS, NOT_FINITE, Rows
from capclust._support.arrays import round_bits
from capclust._support.errors import ChangedInputError, InputError
from capclust._support.progress import Progress
from capclust._tables.gis.crs import LONLAT

# Totals keep so few bits that engines, which add them up in different orders, agree on them.
ROUGH_TOTAL_BITS = 12


@dataclass(frozen=True)
class RoughTotals:
    """The number of rows, and about their total weight and demand. Unusable rows may count."""

    rows: int
    weight: float
    demand: float


class Engine(ABC):
    """Runs passes over one input, and notices if that input changes between them."""

    name: str
    is_by_geometry = False

    def __init__(
        self,
        roles: Roles,
        columns: Collection[str],
        width: int,
        metric: str,
        skip_bad_rows: bool,
        progress: Progress,
    ) -> None:
        check_dimension(width)
        if metric == "haversine" and width != 2:
            raise InputError(
                f"Haversine takes two features, latitude and longitude, not {width}. "
                "Name just those two, in that order."
            )
        self.roles, self.columns, self.width, self.metric = roles, columns, width, metric
        self.skip_bad_rows, self.progress = skip_bad_rows, progress
        self.scans = self.bytes_collected = 0
        self.seen: RowChecksum | None = None
        self.table_version: int | None = None
        self.clusters = PROVISIONAL
        # The coordinate system of two features, if it is known.
        self.crs = LONLAT if metric == "haversine" else None

    @cached_property
    def rough_totals(self) -> RoughTotals:
        rows, weight, demand = self._count()
        return RoughTotals(rows, *round_bits([weight, demand], ROUGH_TOTAL_BITS).tolist())

    @property
    def feature_names(self) -> list[str]:
        """One name for each of the `width` features."""
        names = self.roles.features or (self.roles.id or "X",)
        return (
            list(names)
            if len(names) == self.width
            else [f"{names[0]}[{j}]" for j in range(self.width)]
        )

    def scan(self, name: str, work: Pass, identified: bool = False) -> Summary:
        """Run a pass over the usable rows. `identified` asks for their ids and positions."""
        with self.progress.stage(name, self._count_expected_rows()):
            return self.scan_quietly(name, work, identified)

    def scan_quietly(self, name: str, work: Pass, identified: bool = False) -> Summary:
        """Run a pass as `scan` does, for a caller that makes many of them into one stage."""
        summary = self._scan(name, CheckedPass(work, self.metric), identified)
        self.scans += 1
        if "problems" in summary and not self.skip_bad_rows:
            raise self._make_bad_rows_error(summary["problems"])
        self._compare(RowChecksum(*summary["seen"].totals.tolist()) if summary else RowChecksum())
        return summary

    def shuffle(self, name: str, divide: Callable[[Rows], Parcels], jobs: Jobs) -> Iterator[Any]:
        """Divide the usable rows among buckets, and yield each bucket's result in any order.

        The rows have their ids and positions. Only an engine over a whole, streamed input can.
        """
        raise NotImplementedError

    def check(self) -> None:
        """Raise if a row is unusable and may not be skipped."""
        self.scan("check", _do_nothing)

    def use_cluster_reader(self, clusters: ClusterReader) -> None:
        """Read the columns that refer to clusters in this way from now on."""
        self.clusters, self.seen = clusters, None

    @abstractmethod
    def holds_numbers(self, role: str) -> bool:
        """Return whether the side column of this role has a numeric type."""

    @abstractmethod
    def count_names(self, role: str) -> dict[str, int]:
        """Return the number of rows that have each value of a side column, by the value's text."""

    @property
    def absent(self) -> float:
        """The value of what a sparse vector leaves out."""
        return float("inf") if self.metric == PRECOMPUTED else 0.0

    def evaluate(self, labeller: Labeller, evaluator: Evaluator) -> Evaluation:
        """Run a pass that evaluates labels without writing them."""
        found = self.scan("labels", EvaluationPass(labeller, evaluator), labeller.breaks_ties)
        return EvaluationPass.read_result(found)

    @property
    def names_rows(self) -> bool:
        """Whether an id or `name_row` tells a user which row is meant."""
        return self.roles.id is not None

    def name_row(self, position: int, row_id: str | None = None) -> str | None:
        """Return how a user would find the row at a position, if they can.

        This may read the row, for its name and for its id if that is not given.
        """
        return self.describe_row(position, row_id or "")

    def describe_row(self, position: int, row_id: str) -> str | None:
        """Name a row by its place in the input and by its id, as far as those are known."""
        return f"{self.roles.id} {row_id!r}" if row_id else None

    def _count_expected_rows(self) -> int | None:
        """Return the length of a progress bar, for engines that can follow a pass row by row."""
        return None

    def _compare(self, seen: RowChecksum) -> None:
        if self.seen not in (None, seen):
            raise ChangedInputError
        self.seen = seen

    def _make_bad_rows_error(self, problems: Tally) -> InputError:
        column, kind = divmod(int(problems.keys[0]), len(FAULTS))
        names = [*self.feature_names, self.roles.weight or "weight", self.roles.demand or "demand"]
        names += self._list_side_names()
        value, *features = problems.sample[0]
        count, what = int(problems.sums[0, 0]), FAULTS[kind]
        if kind == NOT_FINITE and column < self.width:
            if self.is_by_geometry:
                subject = "1 row has" if count == 1 else f"{count:,} rows have"
                return InputError(
                    f"{subject} a null, empty or unreadable geometry. {self._advise_on_bad_rows()}"
                )
            if len(self.roles.features or ()) == 1 < self.width:
                what += f", or in a vector whose length is not {self.width}"
        row = ", ".join(
            f"{name}={x:.10g}" for name, x in zip(names, features[:SHOWN_FEATURES], strict=False)
        )
        return InputError(
            f"Column {names[column]!r} has {count:,} "
            f"{'value that is' if count == 1 else 'values that are'} "
            f"{what}; for example {value:.10g} in the row with {row}. {self._advise_on_bad_rows()}"
        )

    def _list_side_names(self) -> list[str]:
        """Return the names of the side columns that hold numbers, in the order of `Rows.pack`."""
        roles = self.roles
        return [*roles.more_demands, roles.previous or "", roles.pinned or "", roles.label or ""]

    def _advise_on_bad_rows(self) -> str:
        return "Mend the data, or use --bad-rows skip to keep such rows with no cluster."

    @abstractmethod
    def _count(self) -> tuple[int, float, float]:
        """Return the rows, and the sums of the weights and of the demands that are usable."""

    @abstractmethod
    def _scan(self, name: str, work: CheckedPass, identified: bool) -> Summary: ...


def _do_nothing(rows: Rows) -> Summary:
    return {}
