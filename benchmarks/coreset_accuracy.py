"""The paper's inequality: capacitated cost on a coreset against that on all rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sklearn.cluster import KMeans

from benchmarks import datasets
from benchmarks.harness import Table, arguments, verdict
from capclust import CapacitatedKMeans, build_coreset
from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._problem.metric import Space
from capclust._solve.points import Points
from capclust._solve.transport.samples import assign_from_scratch

K, SIZE = 20, 4000
ROOM = (1.0, 1.1, 1.5, 3.0)  # the maximum, as a multiple of the mean size


@dataclass
class Question:
    """Centres and a capacity, with the answer on all rows."""

    centers: np.ndarray
    room: float
    power: float
    truth: float = 0.0

    def cost(self, x: np.ndarray, weight: np.ndarray) -> float:
        """The optimum if points may be split, as in the paper."""
        points = Points(x, weight, weight, Space(power=self.power)).sort_spatially()[0]
        limits = Limits(np.zeros(K), np.full(K, self.room * weight.sum() / K))
        return assign_from_scratch(points, Costs(points.space, self.centers), limits).cost

    def error(self, x: np.ndarray, weight: np.ndarray) -> float:
        return abs(self.cost(x, weight) / self.truth - 1)


def questions(x: np.ndarray, power: float, weight: np.ndarray | None = None) -> Iterator[Question]:
    weight = np.ones(len(x)) if weight is None else weight
    fitted = CapacitatedKMeans(K, power=power, effort="low").fit(x, sample_weight=weight)
    plain = KMeans(K, n_init=1, random_state=0).fit(x, sample_weight=weight)
    for centers in (fitted.cluster_centers_, plain.cluster_centers_, datasets.subset(x, K)):
        for room in ROOM:
            question = Question(centers, room, power)
            question.truth = question.cost(x, weight)
            yield question


def main() -> None:
    args = arguments(__doc__, seeds={"type": int, "default": 3})
    table = Table("coreset error, % of the cost on all rows")
    sets = {
        "cities": (datasets.cities(), None),
        "flights": (datasets.flights(), None),
        "60 far rows": (datasets.with_far_rows(), None),
        "cities by population": (datasets.cities(), datasets.places()[:, 2].copy()),
    }
    for name, (x, weight) in sets.items():
        for power in (1, 2):
            asked, ours, uniform = list(questions(x, power, weight)), [], []
            total = len(x) if weight is None else weight.sum()
            for seed in range(args.seeds):
                coreset = build_coreset(x, K, SIZE, power, seed, sample_weight=weight)
                drawn = np.random.default_rng(seed).choice(
                    len(x), SIZE, weight is not None, None if weight is None else weight / total
                )
                ours += [question.error(*coreset) for question in asked]
                uniform += [
                    question.error(x[drawn], np.full(SIZE, total / SIZE)) for question in asked
                ]
            errors = {"mean": np.mean(ours), "worst": max(ours), "uniform mean": np.mean(uniform)}
            table.add(
                {"data": name, "power": power}
                | {key: round(100 * value, 2) for key, value in errors.items()}
            )
    verdict("largest mean error, %", max(row["mean"] for row in table.rows), at_most=1)
    verdict("worst error, %", max(row["worst"] for row in table.rows), at_most=2)
    shares = [row["mean"] / row["uniform mean"] for row in table.rows if row["power"] == 2]
    verdict("mean error over a uniform sample's, power 2", max(shares), at_most=0.25)


if __name__ == "__main__":
    main()
