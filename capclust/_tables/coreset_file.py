"""This module defines the stored coreset: plain Parquet, with the features and a weight column."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from capclust._problem.roles import Roles
from capclust._problem.rows import Rows
from capclust._support.arrow import to_arrow
from capclust._tables.roles import find_spare_name

VERSION = 1
KEY = b"capclust"


def write_coreset(rows: Rows, roles: Roles, path: Path) -> None:
    features, width = roles.features or (), rows.x.shape[1]
    amounts = {"weight": rows.weight, **({"demand": rows.demand} if roles.demand else {})}
    names = [
        find_spare_name(name, [*amounts, *features]) if name.lower() in amounts else name
        for name in features
    ]
    if len(features) == width:
        columns = [to_arrow(column) for column in rows.x.T]
    else:
        columns = [
            pa.LargeListArray.from_arrays(
                to_arrow(np.arange(len(rows) + 1) * width), to_arrow(rows.x.ravel())
            )
        ]
    header = {"format": "capclust coreset", "version": VERSION, "features": names}
    table = pa.Table.from_arrays(
        [*columns, *map(to_arrow, amounts.values())],
        [*names, *amounts],
        metadata={KEY: json.dumps(header)},
    )
    pq.write_table(table, path)


def is_coreset(path: Path) -> bool:
    try:
        return KEY in (pq.read_schema(path).metadata or {})
    except (pa.ArrowException, OSError):
        return False
