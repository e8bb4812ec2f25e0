"""A sketch on disk, with a ledger of what it has taken in.

The folder holds numbered generations. A writer commits the next number by a rename that fails if
it is taken; the loser reads the winner's state and adds its changes to that.
"""

import re
from dataclasses import asdict, dataclass, field, replace

from capclust._errors import InputError, StorageError
from capclust._limits import Totals
from capclust._metric import Space
from capclust._progress import log
from capclust._rows import Rows
from capclust._sketch.decoding import decode
from capclust._sketch.encoding import tables_from
from capclust._sketch.layout import Layout
from capclust._sketch.sketch import Sketch
from capclust._storage.formats import reading, seal, unseal
from capclust._storage.publish import staging
from capclust._storage.store import Store
from capclust._tables.roles import Roles
from capclust._tally import Summary

VERSION = 1
ATTEMPTS = 50


@dataclass(frozen=True)
class Batch:
    """A set of changes: a `name`, and a `digest` of them or their `number` in a stream."""

    name: str
    digest: str
    number: int | None = None


@dataclass(frozen=True, eq=False)
class State:
    """`k` is the default for solving. `applied` maps names to digests, `streams` to numbers."""

    sketch: Sketch
    roles: Roles
    metric: str
    k: int | None
    applied: dict[str, str] = field(default_factory=dict)
    streams: dict[str, int] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return self.sketch._layout

    @property
    def power(self) -> float:
        return self.sketch._power

    def decode(self) -> tuple[Rows, Totals]:
        """A coreset of the rows that remain, and their exact totals."""
        space = Space(self.metric, self.power)
        return decode(self.layout, self.sketch._tables, self.sketch._k, space)

    def changes_in(self, found: Summary) -> Sketch:
        """What a `SketchPass` over this layout found, as a sketch that merges with ours."""
        return self.sketch._with(tables_from(found, self.layout))

    def holds(self, batch: Batch) -> bool:
        if batch.number is not None:
            return batch.number <= self.streams.get(batch.name, -1)
        if self.applied.get(batch.name, batch.digest) != batch.digest:
            raise InputError(
                f"The batch id {batch.name!r} was already used for other changes. "
                "Give these a new --batch-id."
            )
        return batch.name in self.applied

    def plus(self, changes: Sketch, batch: Batch) -> "State":
        merged = replace(self, sketch=self.sketch.merge(changes))
        if batch.number is not None:
            return replace(merged, streams=self.streams | {batch.name: batch.number})
        if batch.digest in self.applied.values():
            log.warning(
                "The same changes were applied before under another name, and now count twice"
            )
        return replace(merged, applied=self.applied | {batch.name: batch.digest})

    def to_bytes(self) -> bytes:
        header = {
            "roles": asdict(self.roles),
            "metric": self.metric,
            "k": self.k,
            "applied": self.applied,
            "streams": self.streams,
        }
        return seal("state", VERSION, header, self.sketch.to_bytes())

    @classmethod
    def from_bytes(cls, content: bytes, name: str) -> "State":
        with reading(name, "state"):
            header, payload = unseal(content, name, "state", VERSION)
            roles = Roles(**header["roles"] | {"features": tuple(header["roles"]["features"])})
            return cls(
                Sketch.from_bytes(bytes(payload)),
                roles,
                header["metric"],
                header["k"],
                header["applied"],
                header["streams"],
            )


@dataclass(frozen=True)
class StateFolder:
    store: Store
    path: str

    def load(self) -> State | None:
        return self._latest()[1]

    def commit(self, first: State, changes: Sketch, batch: Batch) -> bool:
        """Add the changes unless they are in already. A new folder begins with `first`.

        Returns whether this call added them.
        """
        added = False
        for _ in range(ATTEMPTS):
            # This also confirms our own commit: a slow writer may reuse a number already cleared.
            generation, state = self._latest()
            state = state or first
            if state.holds(batch):
                for old in self._generations():
                    if old < generation:
                        self.store.delete(self._file(old))
                return added
            if (state.roles.features, state.metric) != (first.roles.features, first.metric):
                raise InputError(
                    f"Another run has just begun {self.path} with other features. Run again."
                )
            with staging(self.store, f"{self.path}/state") as stage:
                self.store.write(stage.path, state.plus(changes, batch).to_bytes())
                self.store.sync(stage.path)
                added = self.store.rename_new(stage.path, self._file(generation + 1))
            self.store.sync(self.path)
        raise StorageError(
            f"Other writers kept changing {self.path}, and these changes were not added. Run again."
        )

    def _latest(self) -> tuple[int, State | None]:
        while generations := self._generations():
            file = self._file(generations[-1])
            try:
                content = self.store.read(file)
            except Exception:
                if self.store.exists(file):
                    raise
                continue  # a writer has replaced it since the listing
            return generations[-1], State.from_bytes(content, file)
        names = self.store.names(self.path)
        if self.store.exists(self.path) and (
            names is None or any(not name.startswith((".", "_")) for name in names)
        ):
            if self._generations():
                return self._latest()
            raise StorageError(
                f"{self.path} exists and is not a capclust state folder. "
                "Choose another place for the state."
            )
        return 0, None

    def _generations(self) -> list[int]:
        return [
            int(name[6:16])
            for name in self.store.names(self.path) or []
            if re.fullmatch(r"state-\d{10}\.bin", name)
        ]

    def _file(self, generation: int) -> str:
        return f"{self.path}/state-{generation:010d}.bin"
