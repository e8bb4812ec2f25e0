"""This module defines the columns that we add to the input's own."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from capclust._problem.center_distances import DistanceMeasure
from capclust._problem.rows import Rows
from capclust._support.arrays import Array
from capclust._support.arrow import to_arrow
from capclust._support.progress import log
from capclust._tables.roles import DISTANCE, LABEL, LABEL_NAME, find_spare_name, name_level_columns


@dataclass(frozen=True, eq=False)
class OwnColumns:
    """The cluster, after its `ancestors` and before its name and the row's distance, if known."""

    names: tuple[str | None, ...] = ()
    ancestors: Array | None = None
    measure_distances: DistanceMeasure | None = None

    @property
    def fields(self) -> list[pa.Field]:
        numbered = *name_level_columns(self.ancestors), LABEL
        return [
            *(pa.field(name, pa.int32()) for name in numbered),
            *[pa.field(LABEL_NAME, pa.string())] * bool(self.names),
            *[pa.field(DISTANCE, pa.float64())] * (self.measure_distances is not None),
        ]

    def build(self, rows: Rows, labels: Array) -> list[pa.Array]:
        """Return the columns for some rows. They are all null where a label is negative."""
        is_null = labels < 0
        upper = () if self.ancestors is None else self.ancestors[labels].T
        columns = [to_arrow(one.astype(np.int32), is_null) for one in (*upper, labels)]
        if self.names:
            columns.append(pa.array(self.names, pa.string()).take(columns[-1]))
        if self.measure_distances is not None:
            columns.append(to_arrow(self.measure_distances(rows, labels), is_null))
        return columns

    def choose_spare_names(self, names: list[str]) -> dict[str, str]:
        """Return new names for those of the input's columns that are called like ours."""
        renamed, ours = dict[str, str](), [field.name for field in self.fields]
        for name in names:
            if name.lower() in ours:
                renamed[name] = find_spare_name(name, [*names, *renamed.values()])
        return renamed

    def rename_clashing_columns(self, names: list[str]) -> dict[str, str]:
        """Return those new names, and tell the user of them."""
        renamed = self.choose_spare_names(names)
        for name, new in renamed.items():
            log.warning("The input's column %r is kept as %r", name, new)
        return renamed
