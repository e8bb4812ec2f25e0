"""A state that follows a Delta table is the sketch of that table's rows."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from conftest import results
from lakes import DeltaTable, needs_delta, write_deltalake

from capclust import Sketch
from capclust._commands.context import Context
from capclust._commands.states import open_state
from capclust.cli import main

pytestmark = needs_delta
FEED = {"delta.enableChangeDataFeed": "true"}
BOX = "--low", "0,0", "--high", "9,9", "--coreset-size", 50, "--k", 2
COLUMNS = "--features", "x,day", "--weight", "w", "--id", "id"
HTTP = {"allow_http": "true"}


def orders(ids, rng):
    n = len(ids)
    columns = {"x": 9 * rng.random(n), "day": rng.integers(0, 4, n), "w": rng.integers(1, 5, n)}
    return pa.table({"id": np.asarray(ids), **columns, "note": rng.random(n).astype(str)})


class Lake:
    def __init__(self, root, run, rows=300, engine="local", settings=FEED, **layout):
        self.path, self.state, self.run = f"{root}/orders", f"{root}/state", run
        self.rng, self.next_id = np.random.default_rng(0), 0
        self.flags = *BOX, *COLUMNS, "--engine", engine
        self.append(rows, configuration=settings, **layout)

    table = property(lambda self: DeltaTable(self.path, storage_options=HTTP))

    def append(self, count=20, mode="append", **more):
        rows = orders(self.next_id + np.arange(count), self.rng)
        write_deltalake(self.path, rows, mode=mode, storage_options=HTTP, **more)
        self.next_id += count

    def delete(self):
        self.table.delete(f"id % 29 = {self.rng.integers(29)}")

    def drop_day(self):
        self.table.delete(f"day = {self.rng.integers(4)}")

    def merge(self, count=20):
        self.next_id += count
        rows = orders(self.rng.choice(self.next_id, count, replace=False), self.rng)
        merging = self.table.merge(rows, "t.id = s.id", source_alias="s", target_alias="t")
        merging.when_matched_update_all().when_not_matched_insert_all().execute()

    def compact(self):
        self.table.optimize.compact()

    def overwrite(self):
        self.append(200, "overwrite")

    def restore(self):
        self.table.restore(max(0, self.table.version() - 3))

    def update(self, *more, status=0):
        return self.run("update", self.state, self.path, *self.flags, *more, status=status)

    def held(self):
        return open_state(Context("local"), self.state).load().sketch.to_bytes()

    def is_followed(self):
        rows, sketch = pa.table(self.table.scan()), Sketch([0, 0], [9, 9], k=2, size=50)
        rows = rows.rename_columns([name.lower() for name in rows.column_names])
        sketch.insert(np.c_[rows["x"], rows["day"]], rows["id"], sample_weight=rows["w"])
        return self.held() == sketch.to_bytes()


STEPS = {
    "append": 6,
    "delete": 4,
    "merge": 4,
    "compact": 3,
    "drop_day": 1,
    "overwrite": 1,
    "restore": 1,
}


@pytest.mark.parametrize("layout", [{}, {"partition_by": ["day"]}], ids=["flat", "partitioned"])
def test_thirty_days_of_changes_give_the_sketch_of_the_final_rows(layout, run, tmp_path):
    lake, chances = Lake(tmp_path, run, **layout), np.array(list(STEPS.values()))
    lake.update()
    for day in range(30):
        steps = lake.rng.choice(list(STEPS), lake.rng.integers(1, 4), p=chances / chances.sum())
        for step in steps:
            if step != "restore" or day:
                getattr(lake, step)()
        if day % 7 != 5:
            lake.update()
            assert lake.is_followed(), (day, steps)


@pytest.mark.parametrize("mapping", ["none", "name"])
def test_both_engines_follow_and_compaction_changes_nothing(mapping, engine, run, tmp_path):
    settings = FEED | {"delta.columnMapping.mode": mapping}
    lake = Lake(tmp_path, run, engine=engine, settings=settings, partition_by=["day"])
    lake.update()
    lake.append()
    lake.delete()
    assert "20 inserts" in lake.update() and lake.is_followed()
    if mapping == "none":
        lake.compact()
        assert "0 inserts and 0 deletes" in lake.update() and lake.is_followed()
    assert "already holds" in lake.update()


def test_a_day_with_one_percent_changed_reads_under_five_percent(s3, run):
    lake = Lake(s3.uri, run, rows=200_000)
    lake.update()
    lake.append(600)
    lake.merge(700)
    lake.table.delete("id % 286 = 0")
    lake.compact()
    size = sum(pa.table(lake.table.get_add_actions())["size_bytes"].to_pylist())
    s3.sent.clear()
    lake.update()
    read = sum(count for path, count in s3.sent if "/orders/" in path)
    print(f"{read / size:.1%} of {size:,} bytes")
    assert read < 0.05 * size and lake.is_followed()


def replace_table(lake):
    shutil.rmtree(lake.path)
    for _ in range(4):
        lake.append(configuration=FEED)


def turn_feed_off(lake):
    lake.table.alter.set_table_properties({"delta.enableChangeDataFeed": "false"})
    lake.delete()


def vacuum(lake):
    lake.append()
    lake.compact()
    lake.table.vacuum(0, dry_run=False, enforce_retention_duration=False)


def log_file(lake, version):
    return Path(lake.path, f"_delta_log/{version:020d}.json")


def clean_log(lake):
    lake.delete()
    lake.append()
    lake.table.create_checkpoint()
    for version in range(3):
        log_file(lake, version).unlink()


def clean_held_commit(lake):
    lake.append()
    lake.table.create_checkpoint()
    for version in range(2):
        log_file(lake, version).unlink()


def go_back(lake, commits=0):
    log_file(lake, 1).unlink()
    for _ in range(commits):
        lake.delete()


def retype(lake, kind, name="x"):
    rows = pa.table(lake.table.scan())
    rows = rows.drop_columns("x").append_column(name, rows["x"].cast(kind))
    write_deltalake(lake.path, rows, mode="overwrite", schema_mode="overwrite")


def leave_changes_out(lake):
    lake.append()
    text = log_file(lake, 2).read_text()
    log_file(lake, 2).write_text(text.replace('"dataChange":true', '"dataChange":false'))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (replace_table, "replaced"),
        (turn_feed_off, "feed is off"),
        (vacuum, "vacuumed"),
        (clean_log, "cleaned up"),
        (clean_held_commit, "cleaned up"),
        (go_back, "replaced"),
        (lambda lake: go_back(lake, 1), "replaced"),
        (lambda lake: go_back(lake, 2), "replaced"),
        (lambda lake: retype(lake, pa.float32()), "another type"),
        (lambda lake: retype(lake, pa.float64(), "X"), "is gone"),
        (leave_changes_out, "add up to"),
    ],
)
def test_changes_that_cannot_be_had_are_named_with_the_way_to_rebuild(change, cause, run, tmp_path):
    lake = Lake(tmp_path, run)
    lake.append()
    lake.update()
    before = lake.held()
    change(lake)
    logged = lake.update(status=2)
    assert cause in logged and "new STATE" in logged and lake.held() == before
    lake.state += "-new"
    lake.update()
    assert lake.is_followed()


def test_wider_types_and_added_columns_are_followed(run, tmp_path):
    lake = Lake(tmp_path, run)
    retype(lake, pa.float32())
    lake.update()
    retype(lake, pa.float64())
    rows = orders([1, 999], lake.rng).append_column("new", [[1, 2]])
    merging = lake.table.merge(rows, "t.id = s.id", "s", "t", merge_schema=True)
    merging.when_matched_update_all().when_not_matched_insert_all().execute()
    lake.update()
    assert lake.is_followed()


def change_schema(lake, change):
    """Commits the table's metadata anew, as Spark's ALTER TABLE does."""
    lines = map(json.loads, log_file(lake, 0).read_text().splitlines())
    metadata = next(line["metaData"] for line in lines if "metaData" in line)
    schema = json.loads(lake.table.schema().to_json())
    change({field["name"]: field for field in schema["fields"]})
    action = {"metaData": metadata | {"schemaString": json.dumps(schema)}}
    log_file(lake, lake.table.version() + 1).write_text(json.dumps(action))


def test_a_name_that_passes_to_another_column_stops_the_state(run, tmp_path):
    lake = Lake(tmp_path, run, settings=FEED | {"delta.columnMapping.mode": "name"})
    lake.update()
    change_schema(lake, lambda fields: fields["note"].update(name="remark"))
    lake.update()
    before = lake.held()
    change_schema(lake, lambda fields: fields["day"].update(name="day_old"))
    change_schema(lake, lambda fields: fields["w"].update(name="day"))
    change_schema(lake, lambda fields: fields["day_old"].update(name="w"))
    assert "now belongs to another column" in lake.update(status=2) and lake.held() == before


@pytest.mark.parametrize("name", ["w", "id"])
def test_widening_to_a_decimal_is_followed(name, run, tmp_path):
    lake = Lake(tmp_path, run)
    for kind in ("decimal(20,0)", "decimal(24,2)"):
        lake.update()
        change_schema(lake, lambda fields, kind=kind: fields[name].update(type=kind))
        lake.delete()
    lake.update()
    rows, sketch = pa.table(lake.table.scan()), Sketch([0, 0], [9, 9], k=2, size=50)
    ids, weights = (rows[column].cast(pa.int64()) for column in ("id", "w"))
    sketch.insert(np.c_[rows["x"], rows["day"]], ids, sample_weight=weights)
    assert lake.held() == sketch.to_bytes()


def test_a_feed_that_is_turned_on_late_misses_nothing(run, tmp_path):
    lake = Lake(tmp_path, run, settings={})
    assert "no change data feed" in lake.update()
    lake.delete()
    lake.table.alter.set_table_properties(FEED)
    lake.update()
    assert lake.is_followed()


def test_a_moved_table_is_followed_and_rows_from_an_export_are_not_taken_twice(run, tmp_path):
    lake = Lake(tmp_path, run)
    lake.update()
    lake.path = shutil.move(lake.path, f"{lake.path}-moved")
    lake.merge()
    lake.update()
    assert lake.is_followed() and "does not apply" in lake.update("--batch-id", "a", status=2)
    pa.table(lake.table.scan()).to_pandas().to_parquet(tmp_path / "export.parquet")
    lake.state += "-new"
    run("update", lake.state, tmp_path / "export.parquet", *lake.flags)
    assert "count twice" in lake.update(status=2)


def test_a_stream_follows_and_records_the_version(run, tmp_path):
    lake = Lake(tmp_path, run)
    for version in range(2):
        run(
            "stream",
            lake.state,
            lake.path,
            *lake.flags,
            "--available-now",
            "--output",
            tmp_path / "out",
        )
        assert lake.is_followed() and results(tmp_path / "out").summary["table_version"] == version
        lake.delete()


@pytest.mark.parametrize("store", ["disk", "s3"])
def test_writers_at_once_while_the_table_changes(store, request, run, capsys, tmp_path):
    lake = Lake(tmp_path if store == "disk" else request.getfixturevalue("s3").uri, run)
    command = list(map(str, ["update", lake.state, lake.path, *lake.flags]))
    with ThreadPoolExecutor(3) as pool:
        runs = []
        for _ in range(6):
            runs += [pool.submit(main, command) for _ in range(2)]
            lake.merge()
    assert not any(one.result() for one in runs), capsys.readouterr().err
    lake.update()
    assert lake.is_followed()


def test_a_binary_partition_is_refused_as_the_id(run, tmp_path):
    write_deltalake(tmp_path / "t", pa.table({"x": [1.0], "p": [b"ab"]}), partition_by=["p"])
    assert "binary partition" in run(
        "update", tmp_path / "s", tmp_path / "t", "--id", "p", status=2
    )
