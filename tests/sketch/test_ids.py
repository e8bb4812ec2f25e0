"""Equal ids are equal whatever their type, also in what an earlier release stored."""

import datetime as dt
import shutil
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import ROOT

from capclust import Sketch, SketchError
from capclust._sketch.state import StateFolder
from capclust._storage.store import LocalStore
from capclust._support.ids import hash_ids

GOLDEN = ROOT / "tests/golden/ids-v1"
BOX = "--low", 0, "--high", 100, "--k", 2, "--coreset-size", 10
X = [[1], [2], [3]]
BIG = 12345678901 + np.arange(3)
TIMES = pa.array(np.array(["2024-01-01T09:00", "2024-01-01T09:00:00.25", "2024-07-01"], "M8[ns]"))
NINE = dt.datetime(2024, 1, 1, 9)
KEY = uuid.UUID(int=2**100)
# Each line holds one id, in several types.
EQUAL = [
    [7, 7.0, "7", "7.00", Decimal("7.00"), pa.scalar(7, "u1"), pa.scalar(7, "f4"), b"7"],
    [12345678901, 12345678901.0, "12345678901", "12345678901.0", Decimal("12345678901.0")],
    [0, -0.0, Decimal("0E-10")],
    [0.5, Decimal("0.500"), "0.50"],
    [1e-7, Decimal("0.0000001")],
    [pa.scalar(2**63 + 2048, "u8"), float(2**63 + 2048), Decimal(2**63 + 2048)],
    [
        *(pa.scalar(NINE, pa.timestamp(unit)) for unit in ("s", "us", "ns")),
        pa.scalar(NINE, pa.timestamp("ms", "Asia/Tokyo")),
        *("2024-01-01 09:00:00", "2024-01-01T09:00:00.000Z"),
    ],
    [dt.date(2024, 1, 1), dt.datetime(2024, 1, 1), "2024-01-01"],
    [dt.time(9), pa.scalar(9 * 3600, pa.time32("s")), "09:00:00"],
    [pa.scalar(90, pa.duration("s")), pa.scalar(90_000, pa.duration("ms"))],
    [pa.scalar(KEY.bytes, pa.binary(16)), str(KEY)],
    [{"shop": 1, "till": "a"}, {"shop": 1.0, "till": b"a"}],
    [[1, 2], [1.0, 2.0]],
    [pa.scalar(None, "i8"), float("nan"), pa.scalar(None, pa.string())],
]


def test_ids_hash_alike_just_if_they_are_equal():
    def hashed(value):
        return int(hash_ids(pa.repeat(value, 2)[1:])[0])

    hashes = [set(map(hashed, line)) for line in EQUAL]
    assert [len(line) for line in hashes] == [1] * len(EQUAL)
    assert len(set.union(*hashes)) == len(EQUAL)


def empty():
    return Sketch([0], [100], k=2, size=10)


def test_an_integer_insert_and_a_double_delete_cancel():
    sketch = empty()
    sketch.insert(X, pd.Series(BIG, dtype="category"))
    sketch.delete(X, BIG.astype(float))
    assert sketch.to_bytes() == empty().to_bytes()


def update(run, state, ids, op, *more):
    path = state.with_name(f"{op}.parquet")
    pq.write_table(pa.table({"x": [1.0, 2, 3], "id": ids, "op": [op] * 3}), path)
    run("update", state, path, "--id", "id", "--op", "op", *BOX, *more)
    return StateFolder(LocalStore(), str(state)).load().sketch.to_bytes()


@pytest.mark.spark
def test_timestamp_ids_cancel_across_engines(spark, settings, run, tmp_path):
    settings({"spark.sql.session.timeZone": "America/New_York"})
    update(run, tmp_path / "state", TIMES, 1)
    instants = TIMES.cast(pa.timestamp("us", "UTC"))
    assert update(run, tmp_path / "state", instants, -1, "--engine", "spark") == empty().to_bytes()


@pytest.mark.parametrize(
    ("stored", "ids"),
    [
        *((name, ids) for name in ("integer", "double") for ids in (BIG, BIG.astype(float))),
        ("nanoseconds", TIMES),
        ("nanoseconds", TIMES.cast(pa.timestamp("ms", "UTC"))),
        ("decimal", [Decimal("7.00"), Decimal("8.50"), Decimal("0.00")]),
        ("text", ["7.0", "2024-01-01T09:00:00Z", "a"]),
    ],
)
def test_deletes_cancel_in_a_version_1_sketch(stored, ids):
    sketch = Sketch.from_bytes((GOLDEN / f"{stored}.bin").read_bytes())
    sketch.delete(X[:1], ids[:1])
    sketch = Sketch.from_bytes(sketch.to_bytes())
    sketch.insert([[4]], ids[:1])
    sketch.delete([[4], *X[1:]], ids)
    assert sketch.to_bytes() == empty().to_bytes()


@pytest.mark.parametrize(
    ("stored", "ids"),
    [
        ("spark-float32", pa.array([7, 0.5, 12345678], pa.float32())),
        ("spark-instant", TIMES.cast(pa.timestamp("us", "America/New_York"))),
    ],
)
def test_deletes_cancel_in_a_version_1_state_that_spark_made(stored, ids, run, tmp_path):
    state = shutil.copytree(GOLDEN / stored, tmp_path / "state")
    assert update(run, state, ids, -1) == empty().to_bytes()


def test_a_version_1_sketch_merges_unless_ids_would_not_cancel():
    for stored, ids in (("integer", BIG), ("nanoseconds", TIMES)):
        old, deletes = Sketch.from_bytes((GOLDEN / f"{stored}.bin").read_bytes()), empty()
        deletes.delete(X, ids)
        if stored == "integer":
            assert old.merge(deletes).to_bytes() == empty().to_bytes()
        else:
            with pytest.raises(SketchError, match="on that sketch itself"):
                old.merge(deletes)
            with pytest.raises(SketchError, match="on that sketch itself"):
                old.merge(Sketch.from_bytes(deletes.to_bytes()))


def test_rows_without_ids_do_not_settle_how_a_version_1_sketch_spells_them():
    sketch = Sketch.from_bytes((GOLDEN / "nanoseconds.bin").read_bytes())
    sketch.insert([[4]])
    sketch.delete(X, TIMES)
    assert sketch.coreset().points.tolist() == [[4]]


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="Parquet has no views before")
def test_a_view_of_text_can_be_an_id(run, tmp_path):
    rows = pa.table({"x": [1.0, 2.0], "id": pa.array(["a", "b"], pa.string_view())})
    pq.write_table(rows, tmp_path / "in.parquet")
    assert "2 inserts" in run("update", tmp_path / "state", tmp_path / "in.parquet", "--id", "id")
