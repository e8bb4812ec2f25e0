"""Index partitions: wide vectors in many clusters, beside faiss and SuperKMeans.

Each contender runs in a process of its own, and is timed up to its labels for all rows.
"""

from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import datasets
from benchmarks.contenders import Row, measured, middle, run_fit
from benchmarks.harness import Table, arguments, isolated, timed, verdict

CASES = (
    ("tokens", 32_000, 256),
    ("tokens", 32_000, 1024),
    ("blobs", 200_000, 1024),
    ("blobs", 200_000, 2048),
    ("topics", 1_000_000, 256),
    ("topics", 1_000_000, 4096),
)
# A run that is quicker than this is made three times, and the middle one counts.
REPEAT_BELOW = 2
QUERIES, NEIGHBOURS = 1000, 10


def load(name: str, rows: int, metric: str = "euclidean", for_peer: bool = False) -> np.ndarray:
    """The peers are given unit vectors for the cosine metric, outside their time."""
    x = datasets.tokens() if name == "tokens" else getattr(datasets, name)(rows, 128)
    if metric == "cosine" and for_peer:
        x /= np.sqrt(np.einsum("ij,ij->i", x, x))[:, None]
    return x


def by_capclust(effort: str, x: np.ndarray, k: int, metric: str) -> tuple[np.ndarray, ...]:
    from capclust import CapacitatedKMeans

    model = CapacitatedKMeans(k, metric=metric, effort=effort).fit(x)
    return model.cluster_centers_, model.labels_, model.summary_["assignment_gap"]


def by_faiss(x: np.ndarray, k: int, metric: str) -> tuple[np.ndarray, ...]:
    import faiss

    settings = {"spherical": metric == "cosine", "min_points_per_centroid": 1}
    model = faiss.Kmeans(x.shape[1], k, niter=25, seed=0, **settings)
    model.train(x)
    return model.centroids, model.index.search(x, 1)[1].ravel(), 0.0


def by_superkmeans(x: np.ndarray, k: int, metric: str) -> tuple[np.ndarray, ...]:
    from superkmeans import SuperKMeans

    model = SuperKMeans(k, x.shape[1], angular=metric == "cosine")
    centers = model.train(x)
    return centers, model.assign(x, centers), 0.0


CONTENDERS = {
    "medium": partial(by_capclust, "medium"),
    "low": partial(by_capclust, "low"),
    "faiss": by_faiss,
    "SuperKMeans": by_superkmeans,
}


def cost_of(x: np.ndarray, centers: np.ndarray, labels: np.ndarray, metric: str) -> float:
    def unit(rows: np.ndarray) -> np.ndarray:
        return rows / np.linalg.norm(rows, axis=1)[:, None] if metric == "cosine" else rows

    blocks = (slice(at, at + 10_000) for at in range(0, len(x), 10_000))
    return sum(np.square(unit(x[b]) - unit(centers[labels[b]]), dtype=float).sum() for b in blocks)


def contest(who: str, name: str, rows: int, k: int, metric: str) -> Row:
    x = load(name, rows, metric, for_peer=who in ("faiss", "SuperKMeans"))
    CONTENDERS[who](x[:20_000], 256, metric)
    runs = [timed(lambda: CONTENDERS[who](x, k, metric))]
    if runs[0][0] < REPEAT_BELOW:
        runs += [timed(lambda: CONTENDERS[who](x, k, metric)) for _ in range(2)]
    seconds, (centers, labels, gap) = middle(runs)
    cost, sizes = cost_of(x, centers, labels, metric), np.bincount(labels, minlength=k)
    case = {"data": f"{name}, {rows:,}", "k": k, "metric": metric}
    return case | measured(who, seconds, cost, sizes) | {"gap": gap, "input MB": x.nbytes // 10**6}


def speed(args: Namespace) -> None:
    table = Table("index partitions")
    found = {who: [] for who in args.who}
    for case in args.cases:
        for metric in args.metrics:
            for who in args.who:
                found[who].append(table.add(isolated(contest, who, *CASES[case], metric)))
    if len(found) < len(CONTENDERS):
        return

    def ratios(field: str, who: str, other: str) -> np.ndarray:
        return np.array(
            [a[field] / b[field] for a, b in zip(found[who], found[other], strict=True)]
        )

    slower, low_slower = (
        ratios("seconds", "medium", "faiss"),
        ratios("seconds", "low", "SuperKMeans"),
    )
    verdict("times faiss, geometric mean", np.exp(np.log(slower).mean()), at_most=0.5)
    verdict("times faiss, most", slower.max(), at_most=2)
    verdict("low, times SuperKMeans, geometric mean", np.exp(np.log(low_slower).mean()), at_most=2)
    verdict("low, times the default's cost", ratios("cost", "low", "medium").max(), at_most=1.02)
    ours = found["medium"] + found["low"]
    verdict("largest size over its limit", max(row["largest / limit"] for row in ours), at_most=1)
    beyond = max(row["peak MB"] - 2 * row["input MB"] for row in ours)
    verdict("MB beyond twice the input", beyond, at_most=500)


def in_memory(rows: int, k: int) -> Row:
    row = contest("medium", "topics", rows, k, "euclidean")
    return {name: row[name] for name in ("seconds", "cost", "largest / limit")}


def from_parquet(source: Path, work: Path, k: int) -> Row:
    seconds, summary = run_fit(source, work / "labels", "--k", k)
    return measured(f"{summary['scans']} scans", seconds, summary["cost"], summary["sizes"])


def batch(args: Namespace) -> None:
    rows, k = 2_000_000, 2048
    source = datasets.vector_files(args.work, rows, 128)
    table = Table("2M × 128, k=2,048")
    memory = table.add({"who": "in memory"} | isolated(in_memory, rows, k))
    files = table.add(isolated(from_parquet, source, args.work, k))
    verdict("times the time in memory", files["seconds"] / memory["seconds"], at_most=2)
    verdict("times the cost in memory", files["cost"] / memory["cost"], at_most=1.01)


def recall(args: Namespace) -> None:
    """Each index is a faiss IVF whose lists are the labels, probed by nearest centre."""
    import faiss
    from faiss.contrib.ivf_tools import add_preassigned

    table = Table(f"vectors scanned for a recall at {NEIGHBOURS}")
    for name, rows, k in CASES[1:3]:
        x = load(name, rows)
        x = x[np.random.default_rng(0).permutation(len(x))]
        queries, x = x[:QUERIES], x[QUERIES:]
        truth = faiss.knn(queries, x, NEIGHBOURS)[1]
        for who in ("medium", "faiss"):
            centers, labels, _ = CONTENDERS[who](x, k, "euclidean")
            router = faiss.IndexFlatL2(x.shape[1])
            router.add(centers.astype(np.float32))
            index = faiss.IndexIVFFlat(router, x.shape[1], k)
            add_preassigned(index, x, labels.astype(np.int64))
            sizes, wanted = np.bincount(labels, minlength=k), [0.8, 0.9, 0.95]
            for index.nprobe in np.unique(np.geomspace(1, k, 120).astype(int)).tolist():
                found = index.search(queries, NEIGHBOURS)[1]
                share = (found[:, :, None] == truth[:, None]).any(axis=1).mean()
                if share >= wanted[0]:
                    scanned = sizes[router.search(queries, index.nprobe)[1]].sum(axis=1)
                    row = {"data": name, "who": who, "recall": round(share, 3)}
                    mean, tail = round(scanned.mean()), round(np.percentile(scanned, 99))
                    table.add(row | {"lists": index.nprobe, "mean": mean, "99th percentile": tail})
                    if not (wanted := [level for level in wanted if level > share]):
                        break


PARTS = {part.__name__: part for part in (speed, batch, recall)}

if __name__ == "__main__":
    chosen = arguments(
        __doc__,
        only={"nargs": "+", "choices": PARTS, "default": list(PARTS)},
        who={"nargs": "+", "choices": CONTENDERS, "default": list(CONTENDERS)},
        cases={"nargs": "+", "type": int, "default": range(len(CASES))},
        metrics={"nargs": "+", "default": ["euclidean", "cosine"]},
    )
    for part in chosen.only:
        PARTS[part](chosen)
