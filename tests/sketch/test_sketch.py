import functools

import numpy as np
import pytest
from accuracy import relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import awkward, blobs

from capclust import InputError, Sketch, SketchError


def sketch_of(x, size=1000, seed=0, **options):
    sketch = Sketch([-4, -4], [4, 4], k=5, size=size, seed=seed)
    sketch.insert(x, **options)
    return sketch


value = st.one_of(st.floats(-1e30, 1e30), st.sampled_from([0.0, -0.0, 1.0]))
row = st.tuples(value, value, st.floats(0, 1e6), st.integers(0, 3))


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(row, max_size=20), st.lists(row, max_size=20), st.randoms(use_true_random=False))
def test_deletes_cancel_to_the_byte_for_any_order_batching_and_merge_tree(kept, gone, random):
    def apply(sketch, sign, rows):
        rows = np.reshape(rows, (-1, 4))
        (sketch.insert if sign > 0 else sketch.delete)(
            rows[:, :2], rows[:, 3], sample_weight=rows[:, 2]
        )

    sketches = [Sketch([0, 0], [1, 1], k=2, size=10) for _ in range(4)]
    changes = [(1, one) for one in kept + gone] + [(-1, one) for one in gone]
    random.shuffle(changes)
    while changes:
        count = random.randint(1, 8)
        batch, changes = changes[:count], changes[count:]
        for sign in (-1, 1):
            apply(random.choice(sketches[1:]), sign, [one for its, one in batch if its == sign])
    apply(sketches[0], 1, kept)
    parts = random.sample(sketches[1:], 3)
    assert functools.reduce(Sketch.merge, parts).to_bytes() == sketches[0].to_bytes()


def test_few_survivors_come_back_exactly():
    x = blobs([50_000])
    sketch = sketch_of(x)
    sketch.delete(x[300:])
    points, weights = Sketch.from_bytes(sketch.to_bytes()).coreset()
    assert sorted(map(tuple, points)) == sorted(map(tuple, x[:300])) and (weights == 1).all()


@pytest.mark.parametrize("name", ["normal", "origin", "islands", "integers", "sorted", "identical"])
def test_cost_on_the_coreset_is_near_that_on_the_survivors(name):
    x = awkward(name, 100_000)
    sketch, stays = sketch_of(x), x[:, 1] >= np.median(x[:, 1])
    sketch.delete(x[~stays])
    coreset = sketch.coreset()
    assert len(coreset.points) <= 1000 and coreset.weights.sum() == pytest.approx(stays.sum())
    assert relative_error(x[stays], np.ones(stays.sum()), coreset, 2) < 0.03


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_skewed_weights_work_at_any_scale(scale):
    x, weight = awkward("normal", 50_000), scale * np.random.default_rng(0).pareto(1.2, 50_000)
    coreset = sketch_of(x, sample_weight=weight).coreset()
    assert coreset.weights.sum() == pytest.approx(weight.sum())
    assert relative_error(x, weight, coreset, 2) < 0.06


@pytest.mark.parametrize("seed", range(5))
def test_far_rows_outside_the_box_are_represented(seed):
    x = awkward("normal", 100_000)
    x[:20] += 500
    points, weights = sketch_of(x, seed=seed).coreset()
    assert weights[points[:, 0] > 100].sum() == pytest.approx(20, rel=0.1)


def test_a_row_repeated_a_power_of_two_times_is_read():
    sketch = sketch_of([[1.5, -2.25]])
    for doublings in range(1, 24):
        sketch = sketch.merge(sketch)
        if doublings in (1, 20, 23):
            points, weights = sketch.coreset()
            assert points == pytest.approx(np.array([[1.5, -2.25]]), abs=1e-4)
            assert weights.tolist() == [2**doublings]


def test_ids_are_the_same_as_numbers_and_as_text():
    sketch = sketch_of([[1, 1], [1, 1]], ids=[7, 8])
    sketch.delete([[1, 1]], ids=["7"])
    assert sketch.to_bytes() == sketch_of([[1, 1]], ids=np.array([8.0])).to_bytes()


def test_the_stored_size_stops_growing_with_the_stream():
    sketch = sketch_of(awkward("normal", 200_000), size=100)
    assert (
        len(sketch.to_bytes())
        < sum(table.nbytes for table in Sketch([0, 0], [1, 1], 5, 100)._tables.values()) * 1.01
    )


def test_a_delete_of_a_row_never_inserted_is_an_error_until_it_is_undone():
    sketch = sketch_of(awkward("normal", 200))
    sketch.delete([[3.5, 3.25]])
    with pytest.raises(SketchError, match=r"never inserted, such as \[3.5, 3.25\]"):
        sketch.coreset()
    sketch.insert([[3.5, 3.25]])
    assert len(sketch.coreset().points) == 200


def test_an_empty_sketch_and_one_that_cannot_be_read_say_so():
    with pytest.raises(SketchError, match="empty"):
        sketch_of(np.zeros((0, 2))).coreset()
    sketch = sketch_of(awkward("normal", 500))
    for _ in range(25):  # more copies of every row than a bucket can be divided by
        sketch = sketch.merge(sketch)
    sketch._tables["repeats"][0] = sketch.rows // sketch._tables["repeats"].shape[1]
    with pytest.raises(SketchError, match="could not be decoded"):
        sketch.coreset()


def test_unlike_sketches_do_not_merge():
    with pytest.raises(SketchError, match="differ in seed: 0 and 1"):
        sketch_of([[0, 0]]).merge(sketch_of([[0, 0]], seed=1))


@pytest.mark.parametrize(
    ("x", "ids", "message"),
    [([[0, np.nan]], None, "NaN"), ([[0]], None, "2 features"), ([[0, 0]], [1, 2], "ids")],
)
def test_a_bad_batch_is_refused_whole(x, ids, message):
    sketch = sketch_of([[1, 1]])
    with pytest.raises(InputError, match=message):
        sketch.insert(x, ids)
    assert sketch.to_bytes() == sketch_of([[1, 1]]).to_bytes()
