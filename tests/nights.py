"""These helpers make a table that changes by the night, and read results without our code."""

import json
from pathlib import Path

import pandas as pd


def make_rows(rng, count, first=0, shift=0.0):
    x = rng.normal(rng.integers(3, size=(count, 2)), 0.4) + shift
    ids = [f"row {number}" for number in range(first, first + count)]
    return pd.DataFrame({"id": ids, "x": x[:, 0], "y": x[:, 1], "kg": rng.integers(1, 6, count)})


def save(rows, path):
    rows.to_csv(path, index=False) if path.suffix == ".csv" else rows.to_parquet(path, index=False)
    return path


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text())


def read_labels(folder):
    """Return the labels of a result, and of all that it builds on."""
    summary = read_summary(folder)
    own = [pd.read_parquet(folder / "labels")] if (folder / "labels").exists() else []
    earlier = [read_labels(Path(summary["built_on"]))] if summary["built_on"] else []
    return pd.concat([*earlier, *own], ignore_index=True)


def count_moves(before, after):
    both = before.merge(after, on="id")
    return int((both.cluster_x.notna() & (both.cluster_x != both.cluster_y)).sum())


def read_files(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def change_table(rng, table, next_id, night):
    """Return the table after some rows have gone, some have drifted and some have come."""
    table = table.sample(frac=0.8 if night % 9 == 8 else 0.97, random_state=night)
    table = table.assign(x=table.x + rng.normal(0.01, 0.03, len(table)))
    return pd.concat(
        [table, make_rows(rng, len(table) // 15, next_id, night / 30)], ignore_index=True
    )
