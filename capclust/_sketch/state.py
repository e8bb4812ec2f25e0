"""This module defines a sketch on disk, with a ledger of what it has taken in.

The folder holds numbered generations. A writer commits the next number in a way that fails if it is
taken; the loser reads the winner's state and adds its changes to that.
"""

import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace

from capclust._engine.tally import Summary
from capclust._problem.metric import Space
from capclust._problem.roles import Roles
from capclust._sketch.decoding import DecodedRows, decode
from capclust._sketch.encoding import build_tables
from capclust._sketch.layout import Layout
from capclust._sketch.ledger import Contents, Ledger, Record
from capclust._sketch.peeling import RecoveredRows, peel
from capclust._sketch.sketch import Sketch
from capclust._sketch.spelling import SpellingPass
from capclust._storage.formats import reading, seal, unseal
from capclust._storage.publish import write_new
from capclust._storage.store import Entry, Store
from capclust._support.errors import InputError, StorageError
from capclust._tables.versions import Version

VERSION = 3
ATTEMPTS = 50
# A sketch has no side columns, so a state stores only these roles.
_STORED_ROLES = "features", "weight", "demand", "id", "op"


@dataclass(frozen=True, eq=False)
class State:
    """A sketch, the columns that it was made from, and what it has taken in.

    Attributes:
        k: the default for solving.
        applied: a digest of the changes of each batch id.
        streams: from format 1, the last batch of each stream whose files are not yet in `ledger`.
        upgraded: when format 1 last wrote this state, in nanoseconds; 0 if it never did.
        table: the version that it holds of the Delta table that it follows.
    """

    sketch: Sketch
    roles: Roles
    metric: str
    k: int | None
    ledger: Ledger = field(default_factory=Ledger)
    applied: dict[str, str] = field(default_factory=dict)
    streams: dict[str, int] = field(default_factory=dict)
    upgraded: int = 0
    table: Version | None = None

    @property
    def layout(self) -> Layout:
        return self.sketch._layout

    @property
    def power(self) -> float:
        return self.sketch._power

    @property
    def rows(self) -> int:
        return self.sketch.rows

    def recover_rows(self) -> RecoveredRows:
        """Return the rows that can be read back: all of a small set, and a sample of a large
        one.
        """
        return peel(self.layout, self.sketch._tables["buckets"])

    def decode(self) -> DecodedRows:
        space = Space(self.metric, self.power)
        return decode(self.layout, self.sketch._tables, self.sketch._k, space)

    @property
    def spelling(self) -> str | None:
        return self.sketch._spelling

    def make_spelling_pass(self, spellings: list[str]) -> SpellingPass:
        return self.sketch._make_spelling_pass(spellings)

    def serialize(self, found: Summary) -> bytes:
        """Return what a `SketchPass` found, in the form of which every version takes a batch's
        digest.
        """
        return self.sketch._with_tables(build_tables(found, self.layout), None)._seal(None)

    def holds(self, batch_id: str, digest: str) -> bool:
        if self.applied.get(batch_id, digest) != digest:
            raise InputError(
                f"The batch id {batch_id!r} was already used for other changes. "
                "Give these a new --batch-id."
            )
        return batch_id in self.applied

    def with_changes(self, found: Summary, spelling: str, settled: bool) -> "State":
        """Return the state with what a `SketchPass` found.

        A `settled` spelling of ids is kept from now on.
        """
        more = build_tables(found, self.layout)
        tables = {name: table + more[name] for name, table in self.sketch._tables.items()}
        return replace(self, sketch=self.sketch._with_tables(tables, spelling if settled else None))

    def with_defaults(self, k: int | None, op: str | None = None) -> "State":
        """Return the state with these as its default k and its column of operations, where they are
        given.
        """
        return replace(self, k=k or self.k, roles=replace(self.roles, op=op or self.roles.op))

    def to_bytes(self) -> bytes:
        header = {
            "roles": {name: getattr(self.roles, name) for name in _STORED_ROLES},
            "metric": self.metric,
            "k": self.k,
            "files": self.ledger.records,
            "applied": self.applied,
            "streams": self.streams,
            "upgraded": self.upgraded,
            "table": self.table and asdict(self.table),
        }
        return seal("state", VERSION, header, self.sketch.to_bytes())

    @classmethod
    def from_bytes(cls, content: bytes, name: str, modified: int = 0) -> "State":
        with reading(name, "state"):
            header, payload = unseal(content, name, "state", VERSION)
            if header["version"] == 1:
                header |= {"files": [], "upgraded": modified}
            if header["version"] < 3:
                header["table"] = None
            records = [Record(*fields) for fields in header["files"]]
            return cls(
                sketch=Sketch.from_bytes(bytes(payload)),
                roles=Roles(**header["roles"] | {"features": tuple(header["roles"]["features"])}),
                metric=header["metric"],
                k=header["k"],
                ledger=Ledger(
                    tuple(
                        r._replace(contents=r.contents and Contents(*r.contents)) for r in records
                    )
                ),
                applied=header["applied"],
                streams=header["streams"],
                upgraded=header["upgraded"],
                table=header["table"] and Version(**header["table"]),
            )


@dataclass(frozen=True)
class StateFolder:
    store: Store
    path: str
    # The file that was last read, which a batch asks for several times.
    _parsed: dict[Entry | None, State] = field(default_factory=dict, compare=False, repr=False)

    def load(self) -> State | None:
        return self._load_latest()[1]

    def read_version(self) -> Entry | None:
        """Return a value that changes whenever the state does, and is far cheaper to read."""
        generations = self._list_generations()
        return self.store.find_entry(self._name_file(generations[-1])) if generations else None

    def commit(self, first: State, advanced: Callable[[State], State | None]) -> None:
        """Store `advanced(state)` until that is None. A new folder begins with `first`."""
        for attempt in range(ATTEMPTS + 1):
            # This also confirms our own commit: a slow writer may reuse a number already cleared.
            generation, state = self._load_latest()
            state = state or first
            if _get_basis(state) != _get_basis(first):
                raise InputError(
                    f"Another run has just begun {self.path} with other settings. Run again."
                )
            if (following := advanced(state)) is None:
                for old in self._list_generations():
                    if old < generation:
                        self.store.delete(self._name_file(old))
                return
            if attempt < ATTEMPTS:  # the last round only confirms the last write
                write_new(self.store, self._name_file(generation + 1), following.to_bytes())
        raise StorageError(
            f"Other writers kept changing {self.path}, and these changes were not added. Run again."
        )

    def _load_latest(self) -> tuple[int, State | None]:
        while generations := self._list_generations():
            file = self._name_file(generations[-1])
            try:
                return generations[-1], self._read(file)
            except Exception:
                if self.store.exists(file):
                    raise
                # A writer has replaced it since the listing.
        entry, names = self.store.find_entry(self.path), self.store.list_names(self.path) or ()
        if (entry and not entry.is_folder) or any(
            not name.startswith((".", "_")) for name in names
        ):
            if self._list_generations():
                return self._load_latest()
            raise StorageError(
                f"{self.path} exists and is not a capclust state folder. "
                "Choose another place for the state."
            )
        return 0, None

    def _read(self, file: str) -> State:
        entry = self.store.find_entry(file)
        if entry is None or entry not in self._parsed:
            state = State.from_bytes(self.store.read(file), file, entry.modified if entry else 0)
            self._parsed.clear()
            self._parsed[entry] = state
        return self._parsed[entry]

    def _list_generations(self) -> list[int]:
        return [
            int(name[6:16])
            for name in self.store.list_names(self.path) or []
            if re.fullmatch(r"state-\d{10}\.bin", name)
        ]

    def _name_file(self, generation: int) -> str:
        return f"{self.path}/state-{generation:010d}.bin"


def _get_basis(state: State) -> tuple[object, ...]:
    """Return what two sets of changes must share for their sketches to add up."""
    return replace(state.roles, op=None), state.metric, state.sketch._arguments
