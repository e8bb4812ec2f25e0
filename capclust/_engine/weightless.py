"""A view of the rows that have weight 0 and yet count against a limit.

Such a row costs nothing wherever it goes, so the solver leaves it anywhere that has room. These
rows are therefore assigned again, with weight 1, to the room that all other rows have left.
"""

from capclust._engine.base import Census, Engine
from capclust._engine.passes import Checked, OnWeightless, Pass
from capclust._engine.tally import Summary
from capclust._support.progress import Progress


class WeightlessEngine(Engine):
    """Runs its passes through the engine of all rows. `census` counts the rows that it shows."""

    def __init__(self, whole: Engine, census: Census) -> None:
        super().__init__(
            whole.roles, whole.columns, whole.width, whole.metric, True, whole.progress
        )
        self.name, self._whole, self._census = whole.name, whole, census

    def scan(self, name: str, work: Pass, identified: bool = False) -> Summary:
        return self._scan(name, Checked(work, self.metric), identified)

    def _scan(self, name: str, work: Checked, identified: bool) -> Summary:
        return self._whole.scan(name, OnWeightless(work.work), identified)

    def _count(self) -> tuple[int, float, float]:
        return self._census.rows, self._census.weight, self._census.demand


def note_weightless_rows(count: int, progress: Progress) -> None:
    progress.note(
        f"{count:,} {'row has' if count == 1 else 'rows have'} weight 0, and a size that counts. "
        "The distance of such a row costs nothing, so it gets the nearest room that the other "
        "rows leave, which may be far away. Give it a weight if its distance matters."
    )
