"""How hard to search. Effort is counted in work, never in seconds, so that results repeat."""

from dataclasses import dataclass, replace

from capclust._solve.points import WIDE, Points


@dataclass(frozen=True)
class Effort:
    """Budgets, in units of one small point assigned once."""

    starts: int
    start_work: float  # for all starts together, beyond the first
    level_work: float  # for each sample; more iterations than `patience` must fit in it
    patience: float  # scales the iterations that every sample gets
    relocation_work: float
    anneal_work: float

    def for_rows(self, rows: int) -> "Effort":
        """More search where the passes over the rows take far longer than the solver anyway."""
        factor = min(max(rows / 1e6, 1), 30)
        return replace(
            self,
            start_work=self.start_work * factor,
            level_work=self.level_work * factor,
            starts=int(self.starts * factor**0.5),
        )


EFFORTS = {
    "low": Effort(1, 0, 5e4, 0.4, 0, 2e6),
    "medium": Effort(8, 2e5, 1e5, 1.0, 0, 1e7),
    "high": Effort(64, 3e6, 3e6, 3.0, 1.2e7, 1e8),
}


def work_of(points: Points, k: int) -> float:
    """The work of assigning these points once and moving their centres."""
    d = points.x.shape[1]
    overhead = 1000 if d < WIDE else 2500
    return overhead + len(points) * (1 + d / 9 + min(k, 256) * d / 5000 + k**0.5 / 20)
