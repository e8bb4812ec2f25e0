"""This module says how a sketch turns ids into text.

A delete cancels its insert only if both are spelled alike.

New sketches use EXACT, in which equal ids have the same text. Sketches of format 1 took whatever
text the id's type printed as, and did not note the type. Theirs is found by trying each likely
spelling on deleted rows, and looking these up among the rows that the sketch can read back.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from capclust._engine.tally import Summary, Tally
from capclust._problem.rows import Rows
from capclust._sketch.layout import Layout
from capclust._support.arrays import Array
from capclust._support.arrow import is_binary, is_text
from capclust._support.hashing import hash_bytes
from capclust._support.ids import hash_ids

# The other spellings are "float64", "float32", "java float32", "decimal SCALE",
# "timestamp UNIT [ZONE]" and "java timestamp ZONE".
EXACT, AS_TYPED = "exact", "as typed"


def hash_spelled_ids(ids: pa.Array | None, spelling: str) -> Array | None:
    if ids is None:
        return None
    if spelling != EXACT:
        try:
            return hash_bytes(_spell(ids, spelling))
        except pa.ArrowException:  # format 1 cannot have held such ids in this spelling
            pass
    return hash_ids(ids)


def list_likely_spellings(kind: pa.DataType, spark_zone: str | None = None) -> list[str]:
    """List spellings, first the one that format 1 gave this type.

    `spark_zone` is given if Spark wrote it.
    """
    types = pa.types
    if types.is_integer(kind):
        return [EXACT, "float64"]
    if types.is_float64(kind):
        return ["float64", EXACT]
    if types.is_float32(kind):
        own = ["java float32", "float32"] if spark_zone else ["float32", "java float32"]
        return [*own, EXACT, "float64"]
    if types.is_decimal(kind):
        return [f"decimal {kind.scale}", EXACT, "float64"]
    if not types.is_timestamp(kind):
        return [AS_TYPED, EXACT]
    units, zones = (kind.unit, "s", "ms", "us", "ns"), (kind.tz or "", "UTC", "")
    ours = [f"timestamp {unit} {zone}".strip() for zone in zones for unit in units]
    sparks = [f"java timestamp {zone}" for zone in (spark_zone, kind.tz, "UTC") if zone]
    return list(dict.fromkeys([*sparks, *ours, EXACT] if spark_zone else [*ours, *sparks, EXACT]))


@dataclass(frozen=True, eq=False)
class SpellingPass:
    """Counts the deletes that each of the `spellings` finds among the row hashes `held`."""

    layout: Layout
    held: Array
    spellings: list[str]

    def __call__(self, rows: Rows) -> Summary:
        spelled = np.array([hash_spelled_ids(rows.ids, spelling) for spelling in self.spellings])
        deleted = np.zeros(len(rows), np.bool_) if rows.sign is None else rows.sign < 0
        hits = [
            np.isin(self.layout.hash_rows(rows.key + each)[deleted], self.held).sum()
            for each in spelled
        ]
        return {
            "hits": Tally.from_sums(np.array(hits)),
            "differences": Tally.from_sums(np.array([(spelled != spelled[0]).sum()])),
        }

    def choose_spelling(self, found: Summary, kind: pa.DataType) -> tuple[str, bool]:
        """Return the spelling for these changes, and whether the sketch should keep to it."""
        if "hits" not in found:
            return self.spellings[0], False
        hits = found["hits"].totals
        best = [
            name for name, count in zip(self.spellings, hits, strict=True) if count == hits.max()
        ]
        plain = pa.types.is_integer(kind) or is_text(kind) or is_binary(kind)
        if plain and not found["differences"].sums.any():
            return EXACT, True
        return best[0], len(best) < len(self.spellings)


def _spell(ids: pa.Array, spelling: str) -> pa.Array:
    match spelling.split():
        case ["float64" | "float32" as name]:
            ids = ids.cast(name, safe=False)
        case ["java", "float32"]:
            values = ids.cast(pa.float32(), safe=False).to_pylist()
            return pa.array(
                [None if v is None else _as_java_prints(v) for v in values], pa.string()
            )
        case ["decimal", scale]:
            ids = ids.cast(pa.decimal128(38, int(scale)))
        case ["timestamp", unit, *zone]:
            ids = ids.cast(pa.timestamp(unit, *zone))
        case ["java", "timestamp", zone]:
            if getattr(ids.type, "tz", None):
                ids = pc.local_timestamp(ids.cast(pa.timestamp("us", zone)))
            return pc.replace_substring_regex(
                ids.cast(pa.timestamp("us")).cast("string"), r"\.?0*$", ""
            )
    return ids if is_binary(ids.type) else ids.cast(pa.large_string())


def _as_java_prints(value: float) -> str:
    if not value or 1e-3 <= abs(value) < 1e7:
        return np.format_float_positional(np.float32(value), trim="0")
    text = np.format_float_scientific(np.float32(value), trim="0", exp_digits=1)
    return text.replace("e+", "E").replace("e", "E")
