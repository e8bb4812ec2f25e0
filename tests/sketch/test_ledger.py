"""A state knows what it has taken in, wherever the files and the state itself go."""

import os
import random
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from itertools import count

import pandas as pd
import pytest
from conftest import ROOT, results

from capclust import Sketch
from capclust._sketch.state import StateFolder
from capclust._storage.store import LocalStore
from capclust.cli import main

BOX = "--low", 0, "--high", 1000, "--coreset-size", 20, "--k", 2, "--features", "x"
# `make test-slow` asks for more.
HISTORIES = int(os.environ.get("CAPCLUST_TEST_HISTORIES", "12"))
_seconds = count(1_800_000_000)


def put(path, x, op=1):
    """Each file is a second newer than the last."""
    path.parent.mkdir(parents=True, exist_ok=True)
    frame = pd.DataFrame({"x": list(x), "op": op}).assign(id=lambda rows: rows.x + 10**11)
    frame.to_csv(path, index=False) if path.suffix == ".csv" else frame.to_parquet(path)
    os.utime(path, (next(_seconds),) * 2)
    return path


def copy_without_times(source, target):
    return shutil.copytree(source, target, copy_function=shutil.copyfile)


class Job:
    """A folder that holds a state, its input and its output."""

    def __init__(self, folder, run, engine="local", ids=False):
        self.folder, self.run, self.ids, self.input_name = folder, run, ids, "in"
        self.flags = [*BOX, "--op", "op", "--engine", engine, *["--id", "id"] * ids]
        self.input.mkdir(parents=True)

    input = property(lambda self: self.folder / self.input_name)
    state = property(lambda self: self.folder / "state")

    def update(self, source=None, *more, status=0):
        return self.run(
            "update", self.state, source or self.input, *self.flags, *more, status=status
        )

    def stream_command(self, *more):
        output = "--output", self.folder / "out", "--available-now", "--effort", "low"
        return ["stream", self.state, self.input, *self.flags, *output, *more]

    def stream(self, *more, status=0):
        return self.run(*self.stream_command(*more), status=status)

    def holds(self, rows):
        """Whether the state is, byte for byte, the sketch of this `Counter` or list of rows."""
        sketch, counts = Sketch([0], [1000], k=2, size=20), Counter(rows)
        for change, some in ((sketch.insert, +counts), (sketch.delete, -counts)):
            if x := list(some.elements()):
                change([[one] for one in x], [one + 10**11 for one in x] if self.ids else None)
        state = StateFolder(LocalStore(), str(self.state)).load()
        return state.sketch.to_bytes() == sketch.to_bytes() if state else not any(counts.values())


@pytest.fixture
def job(run, tmp_path):
    job = Job(tmp_path / "job", run)
    put(job.input / "a.parquet", range(100))
    return job


def test_renaming_the_whole_job_counts_nothing_twice(engine, run, tmp_path):
    job = Job(tmp_path / "job", run, engine)
    put(job.input / "a.parquet", range(100))
    job.stream()
    job.folder = job.folder.rename(tmp_path / "renamed")
    job.stream()
    assert job.holds(range(100)) and results(job.folder / "out").summary["rows"] == 100


@pytest.mark.parametrize("first", ["update", "stream"])
@pytest.mark.parametrize("second", ["update", "stream"])
def test_a_folder_that_gained_a_file_gives_only_that_file(first, second, job):
    getattr(job, first)()
    put(job.input / "b.parquet", range(100, 110))
    assert "10 inserts" in getattr(job, second)() and job.holds(range(110))


def test_a_new_or_restored_state_takes_all_it_lacks_whatever_the_checkpoint(job, tmp_path):
    checkpoint = "--checkpoint", tmp_path / "checkpoint"
    job.stream(*checkpoint)
    backup = shutil.copytree(job.state, tmp_path / "backup")
    put(job.input / "b.parquet", range(100, 120))
    job.stream(*checkpoint)
    put(job.input / "c.parquet", range(120, 123))
    for restore in (True, False):
        shutil.rmtree(job.state)
        if restore:
            shutil.copytree(backup, job.state)
        job.stream(*checkpoint)
        assert job.holds(range(123))


def test_a_stream_reads_a_folder_with_brackets_and_passes_over_a_readme(job):
    job.input.rename(job.folder / "in[1]")
    job.input_name = "in[1]"
    job.stream()
    (job.input / "README").write_text("Put changes here.")
    assert "Leaving out" in job.stream()
    put(job.input / "later.csv", [100])
    job.stream()
    assert job.holds(range(101))


def test_a_readme_alone_begins_no_state(run, tmp_path):
    job = Job(tmp_path / "job", run)
    (job.input / "README.md").write_text("x\n1\n")
    job.stream()
    assert job.holds([])


@pytest.mark.parametrize("emptied", [False, True])
def test_equal_files_that_are_meant_anew_count_anew(emptied, job):
    for name, op in {"b": -1, "c": 1, "d": 1}.items():
        job.stream()
        if emptied:
            next(job.input.iterdir()).unlink()
        put(job.input / f"{name}.parquet", range(100), op)
    job.stream()
    assert job.holds([*range(100)] * 2)


def test_dated_folders_may_insert_again_what_was_deleted(job):
    for day, op in enumerate([1, -1, 1]):
        job.update(put(job.folder / f"day{day}/changes.parquet", range(5), op).parent)
    assert job.holds(range(5))


@pytest.mark.parametrize("name", ["a.parquet", "a.csv"])
def test_a_file_that_grew_gives_only_its_new_rows(name, run, tmp_path):
    job = Job(tmp_path / "job", run)
    for rows in (10, 15):
        put(job.input / name, range(rows))
        job.stream()
    assert job.holds(range(15))


def test_a_file_that_was_edited_stops_a_stream_until_update_vouches_for_it(job):
    job.stream()
    edited = put(job.input / "a.parquet", range(200, 210))
    assert "has changed since" in job.stream(status=2) and job.holds(range(100))
    job.update(edited)
    job.stream()
    assert job.holds([*range(100), *range(200, 210)])


def test_a_folder_that_is_replaced_every_night_holds_the_next_changes(job):
    for night in range(3):
        put(job.input / "a.parquet", range(10 * night, 10 * night + 10))
        put(job.input / "empty.parquet", [])
        job.update()
    assert job.holds(range(30))


def test_the_same_rows_in_other_files_are_known(job):
    put(job.input / "b.parquet", range(100, 110))
    job.stream()
    for parts in ([range(110)], [range(0, 110, 2), range(1, 110, 2)], [range(109, -1, -1)]):
        shutil.rmtree(job.input)
        for rows in parts:
            put(job.input / f"part-{next(_seconds)}.parquet", rows)
        assert "not applied again" in job.update() and job.holds(range(110))


def test_a_copy_beside_its_original_is_refused_and_both_remedies_work(job):
    job.update()
    copy = copy_without_times(job.input, job.folder / "copy")
    assert "might count twice" in job.update(copy, status=2)
    shutil.rmtree(job.input)
    assert "not applied again" in job.update(copy) and job.holds(range(100))
    for _ in range(2):
        job.update(copy / "a.parquet", "--batch-id", "really new")
    assert job.holds([*range(100)] * 2)


def test_a_batch_id_for_every_night_takes_only_what_is_new(job):
    for night, rows in enumerate([100, None, 110]):
        if rows:
            put(job.input / "a.parquet", range(rows))
        job.update(job.input, "--batch-id", night)
    assert job.holds(range(110))


def test_an_inbox_that_is_emptied_may_insert_again_what_was_deleted(job):
    for night, op in enumerate([1, -1, 1]):
        shutil.rmtree(job.input)
        job.update(put(job.input / f"c{night}.csv", range(10), op).parent)
    assert job.holds(range(10))


def test_a_rotated_log_is_known_and_an_edit_beside_a_grown_file_is_refused(job):
    job.stream()
    (job.input / "a.parquet").rename(job.input / "a-1.parquet")
    put(job.input / "a.parquet", range(100, 110))
    job.stream()
    put(job.input / "a.parquet", range(100, 120))
    put(job.input / "a-1.parquet", range(99))
    assert "has changed since" in job.update(status=2) and job.holds(range(110))


@pytest.mark.parametrize("name", ["archive/a.parquet", "a-1.parquet"])
def test_a_file_that_grew_and_moved_gives_only_its_new_rows(name, job):
    job.stream()
    (job.input / "a.parquet").unlink()
    put(job.input / name, range(120))
    job.stream()
    assert job.holds(range(120))


@pytest.mark.parametrize("ids", [False, True])
@pytest.mark.parametrize("rows", [range(60), range(50, 130), range(129, -1, -1)])
def test_known_rows_that_return_inside_another_file_are_refused(ids, rows, run, tmp_path):
    job = Job(tmp_path / "job", run, ids=ids)
    job.update(put(job.input / "a.parquet", range(100)))
    again = put(job.input / "a.parquet", rows)
    assert "might count twice" in job.update(status=2) and job.holds(range(100))
    job.update(again, "--batch-id", "meant")
    assert job.holds([*range(100), *rows])


@pytest.mark.parametrize("folder", ["in", "elsewhere"])
def test_some_files_compacted_into_several_are_known_one_batch_at_a_time(folder, job):
    for j in range(1, 4):
        put(job.input / f"b{j}.parquet", range(100 * j, 100 * j + 100))
    job.stream("--max-files", 1)
    for name in ("a", "b1", "b2"):
        (job.input / f"{name}.parquet").unlink()
    job.input_name = folder
    for part in range(2):
        put(job.input / f"part-{part}.parquet", range(100 + part, 300, 2))
    job.stream("--max-files", 1)
    assert job.holds(range(400))


def test_two_names_that_take_turns_to_delete_and_insert_are_not_dropped(job):
    job.update()
    job.update(put(job.input / "gone.parquet", range(5), -1))
    job.update(put(job.input / "back.parquet", range(5)))
    for name in ("gone", "back"):  # a restore touches both
        os.utime(job.input / f"{name}.parquet")
    job.stream("--max-files", 1)
    again = put(job.input / "gone.parquet", range(5), -1)
    assert "or not at all" in job.update(again, status=2) and job.holds(range(100))
    job.update(again, "--batch-id", "tuesday")
    assert job.holds(range(5, 100))


def test_a_batch_id_does_not_bring_back_known_files(job):
    job.stream()
    job.update(job.input, "--batch-id", "monday")
    put(job.input / "b.parquet", [100])
    job.update(job.input, "--batch-id", "tuesday")
    assert job.holds(range(101))


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
@pytest.mark.parametrize("most", [1, 9])
def test_old_files_without_operations_are_known_after_a_move(suffix, most, run, tmp_path):
    job = Job(tmp_path / "job", run)
    plain = pd.DataFrame({"x": range(9)})
    plain.to_csv(job.input / "a.csv", index=False) if suffix == ".csv" else plain.to_parquet(
        job.input / "a.parquet"
    )
    run("update", job.state, job.input, *BOX)
    put(job.input / f"b{suffix}", [0], -1)
    job.folder = job.folder.rename(tmp_path / "moved")
    job.stream("--max-files", most)
    assert job.holds(range(1, 9))
    pd.DataFrame({"x": [5]}).to_parquet(job.input / "c.parquet")
    assert "has no column 'op'" in job.stream(status=2)


class Killed(BaseException):
    pass


def kill_at(step, monkeypatch, die):
    """Call `die` before or after the file operation of this number."""
    steps = count()
    for name in ("write", "rename_new", "swap", "delete", "sync"):

        def fatal(*args, original=getattr(LocalStore, name)):  # noqa: B008
            if next(steps) >= step:
                die()
            result = original(*args)
            if next(steps) >= step:
                die()
            return result

        monkeypatch.setattr(LocalStore, name, fatal)


def raise_killed():
    """Every later file operation raises too, so the run cannot clean up after itself."""
    raise Killed


class History:
    """Random steps on a job, beside a plain count of the rows in each file."""

    def __init__(self, job, rng, monkeypatch):
        self.job, self.rng, self.monkeypatch = job, rng, monkeypatch
        self.files, self.names = {}, (f"n{j}" for j in count())
        # Files of rows that occur nowhere else, which may grow and be compacted.
        self.large, self.fresh = {}, count(200)
        # The files that the state holds; None after a kill, until it has been offered all again.
        self.held, self.backups = set(), []
        # A copy that is then renamed can look just like new changes, and may be refused.
        # So can a file that grows after its rows were deleted, and is then moved.
        self.may_refuse = False

    def rows(self, names):
        total = Counter()
        for name in names:
            total.update(self.files[name])
        return total

    def path_of(self, name):
        return next(self.job.input.rglob(f"{name}.*"))

    def add(self):
        live = list(self.rows(self.files).elements())
        if live and self.rng.random() < 0.4:
            x, op = self.rng.sample(live, min(len(live), self.rng.choice([1, 3, 99]))), -1
        else:  # from few values, so that files often repeat one another
            free = [one for one in range(6) if not (self.job.ids and one in live)] or [
                next(self.fresh)
            ]
            x, op = self.rng.sample(free, min(len(free), self.rng.choice([1, 1, 4]))), 1
        name = next(self.names)
        put(self.job.input / self.rng.choice(["", "day=1"]) / f"{name}.parquet", x, op)
        self.files[name] = Counter({one: op * copies for one, copies in Counter(x).items()})

    def fresh_rows(self):
        return [next(self.fresh) for _ in range(12)]

    def add_many(self):
        name, x = next(self.names), self.fresh_rows()
        put(self.job.input / f"{name}.parquet", x)
        self.files[name], self.large[name] = Counter(x), x

    def grow(self):
        self.stream()
        if self.large:
            name, x = self.rng.choice(list(self.large)), self.fresh_rows()
            self.may_refuse = self.may_refuse or any(
                min(c.values()) < 0 for c in self.files.values()
            )
            self.large[name] += x
            put(self.path_of(name), self.large[name])
            self.files[name] = Counter(self.large[name])
            self.held, self.backups = None, [(folder, None) for folder, _ in self.backups]

    def compact(self):
        self.stream()
        names, self.large = list(self.large), {}
        x = [one for name in names for one in self.files.pop(name)]
        for name in names:
            self.path_of(name).unlink()
        self.rng.shuffle(x)
        for part in (x[::2], x[1::2]) if x else ():
            name = next(self.names)
            put(self.job.input / f"{name}.parquet", part)
            self.files[name] = Counter(part)
        # An older state holds only some of these rows, and must refuse them.
        self.backups = []
        self.stream()

    def update_named(self):
        self.stream()
        self.add_many()
        self.job.update(self.job.input, "--batch-id", next(self.names))
        self.held = set(self.files)

    def update_folder(self):
        self.job.update()
        self.held = set(self.files)

    def update_file(self):
        name = self.rng.choice(list(self.files))
        self.job.update(self.path_of(name))
        self.held = None if self.held is None else self.held | {name}

    def stream(self):
        checkpoint = self.job.folder / self.rng.choice("ab")
        self.job.stream("--max-files", self.rng.choice([1, 2, 9]), "--checkpoint", checkpoint)
        self.held = set(self.files)

    def kill(self):
        with self.monkeypatch.context() as patch, suppress(Killed):
            kill_at(self.rng.randrange(40), patch, raise_killed)
            self.rng.choice([self.stream, self.update_folder])()
        self.held = None

    def move_job(self):
        move = self.rng.choice([shutil.move, shutil.copytree, copy_without_times])
        target = self.job.folder.with_name(next(self.names))
        self.job.folder = move(self.job.folder, target)
        self.may_refuse = self.may_refuse or move is not shutil.move

    def move_input(self):
        self.job.input_name = self.job.input.rename(self.job.folder / next(self.names)).name

    def move_file(self):
        path = self.path_of(self.rng.choice(list(self.files)))
        (self.job.input / "archive").mkdir(exist_ok=True)
        path.rename(self.job.input / "archive" / path.name)

    def back_up(self):
        if self.job.state.exists():
            backup = shutil.copytree(self.job.state, self.job.folder.with_name(next(self.names)))
            self.backups.append((backup, self.held))

    def restore(self):
        shutil.rmtree(self.job.state, ignore_errors=True)
        backup, self.held = self.rng.choice([*self.backups, (None, set())])
        if backup:
            copy_without_times(backup, self.job.state)


STEPS = {
    **{"add": 6, "update_folder": 2, "update_file": 2, "stream": 3, "kill": 2},
    **{"add_many": 2, "grow": 1, "compact": 1, "update_named": 1},
    **{"move_job": 1, "move_input": 1, "move_file": 1, "back_up": 2, "restore": 1},
}


@pytest.mark.scalable
@pytest.mark.parametrize("seed", range(HISTORIES))
def test_any_history_counts_each_row_once(seed, run, tmp_path, monkeypatch):
    rng, job = random.Random(seed), Job(tmp_path / "job", run, ids=seed % 2 == 1)
    history = History(job, rng, monkeypatch)
    steps = ["add", *rng.choices(list(STEPS), list(STEPS.values()), k=30), "stream"]
    for number, step in enumerate(steps):
        try:
            getattr(history, step)()
        except AssertionError as error:
            assert history.may_refuse and "might count twice" in str(error), steps[: number + 1]
            history.held = None
        if history.held is not None:
            assert job.holds(history.rows(history.held)), steps[: number + 1]


KILLED_FOR_REAL = """
import os, signal, sys, pytest
from sketch import test_ledger
die = lambda: os.kill(os.getpid(), signal.SIGKILL)
test_ledger.kill_at(int(sys.argv[1]), pytest.MonkeyPatch(), die)
test_ledger.main(sys.argv[2:])
"""


@pytest.mark.scalable
@pytest.mark.parametrize("step", range(5, min(5 + HISTORIES, 120), 3))
def test_a_stream_that_is_killed_for_real_goes_on_where_it_was(step, job):
    for j in range(9):
        put(job.input / f"b{j}.parquet", [j], -1)
    command = [sys.executable, "-c", KILLED_FOR_REAL, step, *job.stream_command("--max-files", 1)]
    done = subprocess.run(list(map(str, command)), cwd=ROOT / "tests")
    assert done.returncode == -signal.SIGKILL
    assert main(list(map(str, job.stream_command()))) == 0
    assert job.holds(range(9, 100)) and results(job.folder / "out").summary["rows"] == 91
