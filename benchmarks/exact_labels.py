"""Exact labels against a flow on all rows. --data is a folder with real/skin.parquet."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import datasets
from benchmarks.contenders import run_fit, spark_session
from benchmarks.harness import Table, arguments, verdict
from capclust import CapacitatedKMeans
from tests.oracles import cost_matrix, cost_of, flow_optimum
from tests.samples import AWKWARD, awkward

K, CORESET = 10, 1000


def against_the_oracle(work: Path, sets: dict[str, np.ndarray], engines: list[str]) -> None:
    table = Table(
        f"k={K}, coreset of {CORESET:,}: cost over the optimum for the same centres, less 1"
    )
    excesses = []
    for name, x in sets.items():
        source = datasets.write_table(x, work / "rows.parquet")
        row = {"data": name, "rows": len(x)}
        best = {}
        for engine in engines:
            _, summary = run_fit(
                source, work / "labels", "--k", K, "--coreset-size", CORESET, "--engine", engine
            )
            labels, centers = pd.read_parquet(work / "labels/labels"), np.array(summary["centers"])
            assert len(labels) == len(x) and np.ptp(np.bincount(labels.cluster, minlength=K)) <= 1
            if centers.tobytes() not in best:
                distinct, counts = np.unique(x, axis=0, return_counts=True)
                best[centers.tobytes()] = flow_optimum(
                    cost_matrix(distinct, centers), len(x) // K, -(-len(x) // K), counts
                )
            cost = cost_of(cost_matrix(labels.iloc[:, :-1], centers), labels.cluster)
            optimum = best[centers.tobytes()]
            excesses.append((cost - optimum) / (optimum or 1))
            row |= {engine: f"{excesses[-1]:.1e}"}
        table.add(
            row | {"proven gap": f"{summary['assignment_gap']:.1e}", "scans": summary["scans"]}
        )
    verdict("largest excess", max(excesses), at_most=1e-6)


def against_memory(work: Path) -> None:
    table = Table("batch job over all rows in memory, median cost of five seeds")
    for name, x, k in (("cities", datasets.cities(), 50), ("flights", datasets.flights(), 20)):
        source = datasets.write_table(x, work / "rows.parquet")
        batch = [
            run_fit(source, work / "labels", "--k", k, "--seed", seed)[1]["cost"]
            for seed in range(5)
        ]
        whole = [CapacitatedKMeans(k, random_state=seed).fit(x).inertia_ for seed in range(5)]
        sizes = run_fit(source, work / "labels", "--k", k, "--approximate")[1]["sizes"]
        table.add(
            {
                "data": name,
                "k": k,
                "ratio": np.median(batch) / np.median(whole),
                "overfill with --approximate, %": round(100 * (max(sizes) / np.mean(sizes) - 1), 1),
            }
        )
    verdict("largest ratio", max(row["ratio"] for row in table.rows), at_most=1.01)


if __name__ == "__main__":
    args = arguments(
        __doc__,
        data={"type": Path, "required": True},
        engines={"nargs": "+", "default": ["local", "spark"]},
    )
    if "spark" in args.engines:
        spark_session()
    skin = pd.read_parquet(args.data / "real/skin.parquet").iloc[:, :3].to_numpy(float)
    made = {name: awkward(name, 60_003) for name in AWKWARD}
    against_the_oracle(args.work, {"cities": datasets.cities(), "skin": skin} | made, args.engines)
    against_memory(args.work)
