"""A view shows its passes only some of another engine's rows or columns."""

from collections.abc import Callable

from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import Engine, RoughTotals
from capclust._engine.passes import CheckedPass, Pass
from capclust._engine.selections import ColumnFilter, SelectingPass, select_weightless
from capclust._engine.tally import Summary
from capclust._problem.roles import Roles
from capclust._problem.rows import Rows


class EngineView(Engine):
    """This runs each pass through the `whole` engine, on what `select` makes of each batch."""

    def __init__(
        self, whole: Engine, roles: Roles, select: Callable[[Rows], Rows], totals: RoughTotals
    ) -> None:
        skips = whole.skip_bad_rows
        super().__init__(roles, whole.columns, whole.width, whole.metric, skips, whole.progress)
        self.name, self._whole, self._select, self._totals = whole.name, whole, select, totals

    def scan(self, name: str, work: Pass, identified: bool = False) -> Summary:
        return self._scan(name, CheckedPass(work, self.metric), identified)

    def holds_numbers(self, role: str) -> bool:
        return self._whole.holds_numbers(role)

    def count_names(self, role: str) -> dict[str, int]:
        return self._whole.count_names(role)

    @property
    def names_rows(self) -> bool:
        return self._whole.names_rows

    def name_row(self, position: int, row_id: str | None = None) -> str | None:
        return self._whole.name_row(position, row_id)

    def describe_row(self, position: int, row_id: str) -> str | None:
        return self._whole.describe_row(position, row_id)

    def _scan(self, name: str, work: CheckedPass, identified: bool) -> Summary:
        return self._whole.scan(name, SelectingPass(work.work, self._select), identified)

    def _count(self) -> tuple[int, float, float]:
        return self._totals.rows, self._totals.weight, self._totals.demand


def view_weightless_rows(engine: Engine, count: int, demand: float) -> Engine:
    """Return a view of the rows that have weight 0 and yet count against a limit, with weight 1.

    Such a row costs nothing wherever it goes, so the solver leaves it anywhere that has room. These
    rows are therefore assigned again, to the room that all other rows have left.
    """
    return EngineView(engine, engine.roles, select_weightless, RoughTotals(count, count, demand))


def view_columns(engine: Engine, select: ColumnFilter) -> Engine:
    """Return an engine whose rows have only the side columns that the filter keeps."""
    if select.kept == select.stated:
        return engine
    if not isinstance(engine, ArrayEngine):
        return EngineView(engine, select.kept, select, engine.rough_totals)
    rows = select(engine.rows)
    view = ArrayEngine(rows, select.kept, engine.metric, engine.progress, engine.name_row)
    view.name = engine.name
    return view
