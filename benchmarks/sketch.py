"""The dynamic sketch: speed, size, accuracy after deletes, and how far prices alone miss sizes."""

import numpy as np

from benchmarks import datasets
from benchmarks.coreset_accuracy import SIZE, K, questions
from benchmarks.harness import Table, arguments, timed, verdict
from capclust import CapacitatedKMeans, Sketch, SketchError, build_coreset


def sketch_of(x: np.ndarray, box: np.ndarray, seed: int) -> Sketch:
    sketch = Sketch(box.min(axis=0), box.max(axis=0), K, SIZE, seed=seed)
    sketch.insert(x)
    return sketch


def overfill(x: np.ndarray, points: np.ndarray, weights: np.ndarray) -> float:
    """How far, in %, the largest cluster passes the mean when prices from a coreset label x."""
    model = CapacitatedKMeans(K, tolerance=0.01).fit(points, sample_weight=weights)
    return 100 * (np.bincount(model.predict(x)).max() * K / len(x) - 1)


def after_deletes(table: Table, d: int, seeds: int) -> None:
    """5M rows go in. 99% go out again: half of the space whole, and most of the rest."""
    x = datasets.mixture(5_000_000, d)
    stays = (x[:, 0] > np.median(x[:, 0])) & (np.random.default_rng(0).random(len(x)) < 0.02)
    seconds, sketch = timed(lambda: sketch_of(x, x, 0))
    stored = len(sketch.to_bytes())
    sketch.delete(x[~stays])
    # The two are the same to the byte, so other seeds need only the survivors.
    assert sketch.to_bytes() == sketch_of(x[stays], x, 0).to_bytes()
    box = np.array([x.min(axis=0), x.max(axis=0)])
    accuracy(table, f"1% of 5M, d={d}", x[stays], box, seeds)
    if d == 8:
        held = sum(words.nbytes for words in sketch._tables.values())
        verdict("updates a second on one core, d=8", len(x) / seconds, at_least=500_000)
        verdict(f"MB in memory ({stored / 1e6:.1f} stored, after 5M rows)", held / 1e6, at_most=64)


def accuracy(
    table: Table, name: str, x: np.ndarray, box: np.ndarray, seeds: int, far: int = 0
) -> None:
    asked, errors, failures, overfills, found = list(questions(x, 2)), [], 0, [], []
    for seed in range(seeds):
        try:
            coreset = sketch_of(x, box, seed).coreset()
        except SketchError:
            failures += 1
            continue
        if seed < 5:
            errors += [100 * question.error(*coreset) for question in asked]
            overfills.append(overfill(x, *coreset))
        if far:
            found.append(coreset.weights[np.isin(coreset.points[:, 0], x[-far:, 0])].sum())
    table.add(
        {
            "data": name,
            "mean error %": round(np.mean(errors), 2),
            "worst %": round(max(errors), 2),
            "decoded": f"{seeds - failures}/{seeds}",
            "overfill by prices %": round(np.median(overfills), 1),
            "same, batch coreset": round(overfill(x, *build_coreset(x, K, SIZE)), 1),
            "weight of far rows": f"{min(found):.0f} to {max(found):.0f}" if far else "",
        }
    )


def main() -> None:
    args = arguments(__doc__, seeds={"type": int, "default": 100})
    table = Table("sketch, size 4,000")
    after_deletes(table, 8, args.seeds)
    after_deletes(table, 2, args.seeds)
    far = datasets.with_far_rows()
    accuracy(table, "60 far rows, in the box", far, far, 10, far=60)
    accuracy(table, "60 far rows, outside it", far, far[:-60], 10, far=60)
    for name, x in (("cities", datasets.cities()), ("flights", datasets.flights())):
        accuracy(table, name, x, x, 10)
    verdict("largest mean error, %", max(row["mean error %"] for row in table.rows), at_most=2)
    verdict("worst error, %", max(row["worst %"] for row in table.rows), at_most=5)


if __name__ == "__main__":
    main()
