"""Ids are compared by their text, and equal values have the same text whatever their type.

Stored sketches depend on that text. To give two different ids the same text does little harm,
since an id only tells apart rows that are otherwise identical.
"""

import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from capclust._support.arrays import Array
from capclust._support.arrow import (
    is_binary,
    is_list,
    is_text,
    to_arrow,
    to_floats,
    to_integers,
    unwrap,
)
from capclust._support.hashing import hash_bytes

_FRACTION = r"^(-?\d+|\d{4}-\d\d-\d\d \d\d:\d\d:\d\d|\d\d:\d\d:\d\d)(?:(\.\d*[1-9])0*|\.0*)$"
# Patterns and replacements that take the padding off numbers, dates and times, in this order.
_SHORTENINGS = [
    (r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d+)?)(?:Z|\+00(?::?00)?)?$", r"\1 \2"),
    (_FRACTION, r"\1\2"),
    (r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1"),
]


def hash_ids(ids: pa.Array) -> Array:
    return hash_bytes(format_ids(ids))


def spell_ids(ids: pa.Array) -> pa.Array:
    """Return ids as text for the user to read. Those that are text already keep every character."""
    ids = unwrap(ids)
    return ids.cast(pa.large_string()) if is_text(ids.type) else format_ids(ids)


def format_ids(ids: pa.Array) -> pa.Array:
    """Return the text of ids. 7, 7.0 and "7.00" all give "7". An instant is in UTC, and midnight is
    a date.
    """
    ids = unwrap(ids)
    kind, types = ids.type, pa.types
    if types.is_integer(kind):
        return ids.cast(pa.large_string())
    if kind == pa.binary(16):
        return _to_text_array(
            [None if b is None else str(uuid.UUID(bytes=b)) for b in ids.to_pylist()]
        )
    if is_binary(kind):
        return ids.cast(pa.large_binary())
    if types.is_struct(kind) or types.is_map(kind) or is_list(kind):
        return _format_nested(ids)
    if types.is_floating(kind):
        return _format_floats(to_floats(ids))
    if types.is_decimal(kind):
        return _shorten(_expand_exponents(ids.cast(pa.large_string())))
    if types.is_timestamp(kind):
        ids = ids.cast(pa.timestamp(kind.unit))
    if types.is_duration(kind):
        return _format_durations(ids)
    return _shorten(ids.cast(pa.large_string()))


def _format_floats(values: Array) -> pa.Array:
    """Format floats, with null for NaN as pandas means it. Whole numbers keep every digit."""
    missing = np.isnan(values)
    small = (values == np.rint(values)) & (np.abs(values) < 2.0**63)
    whole = to_arrow(np.where(small, values, 0).astype(np.int64), ~small).cast(pa.large_string())
    if (small | missing).all():
        return whole
    if (np.abs(values[~small & ~missing]) >= 2.0**63).any():
        exact = [f"{value:.0f}" if abs(value) >= 2.0**63 else None for value in values.tolist()]
        whole = pc.coalesce(whole, _to_text_array(exact))
    others = _expand_exponents(to_arrow(values, small | missing).cast(pa.large_string()))
    return pc.coalesce(whole, others)


def _format_durations(ids: pa.Array) -> pa.Array:
    """Return the seconds, as a number."""
    digits = {"s": 0, "ms": 3, "us": 6, "ns": 9}[ids.type.unit]
    counts = ids.cast(pa.int64()).to_pylist()
    return _shorten(
        _to_text_array([None if n is None else f"{Decimal(n).scaleb(-digits):f}" for n in counts])
    )


def _format_nested(ids: pa.Array) -> pa.Array:
    """Format a struct as `{7, a}` and a list as `[1, 2]`."""
    if pa.types.is_struct(ids.type):
        fields = [_format_parts(field) for field in ids.flatten()]
        return _to_text_array(["{" + ", ".join(parts) + "}" for parts in zip(*fields, strict=True)])
    if pa.types.is_map(ids.type):
        ids = pa.ListArray.from_arrays(ids.offsets, ids.values)
    items = iter(_format_parts(ids.flatten()))
    lengths = pc.list_value_length(ids).to_pylist()
    return _to_text_array(
        ["[" + ", ".join(next(items) for _ in range(n or 0)) + "]" for n in lengths]
    )


def _format_parts(values: pa.Array) -> list[str]:
    texts = format_ids(values).cast(pa.large_binary()).to_pylist()
    return ["null" if text is None else text.decode(errors="backslashreplace") for text in texts]


def _expand_exponents(texts: pa.Array) -> pa.Array:
    if not pc.match_substring(texts, "e", ignore_case=True).true_count:
        return texts
    return _to_text_array([text and f"{Decimal(text):f}" for text in texts.to_pylist()])


def _shorten(texts: pa.Array) -> pa.Array:
    content = (texts.buffers()[2] or pa.py_buffer(b"")).to_pybytes()
    if b"." in content or b":" in content:
        for pattern, replacement in _SHORTENINGS:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _to_text_array(texts: list[str | None]) -> pa.Array:
    return pa.array(texts, pa.large_string())


def make_keys(ids: pa.Array) -> Array:
    """Return a hash of each id that a float holds exactly; NaN for null."""
    texts = format_ids(ids)
    return np.where(to_floats(texts.is_null()) > 0, np.nan, _hash_to_floats(texts))


def encode_categories(values: pa.Array) -> tuple[Array, dict[float, bytes]]:
    """Return the keys of few distinct values, and the text of each in order of appearance.

    Null is the empty text.
    """
    encoded = format_ids(values).cast(pa.large_binary()).dictionary_encode(null_encoding="encode")
    texts = [text or b"" for text in encoded.dictionary.to_pylist()]
    keys = _hash_to_floats(pa.array(texts, pa.large_binary()))
    return keys[to_integers(encoded.indices)], dict(zip(keys.tolist(), texts, strict=True))


def _hash_to_floats(texts: pa.Array) -> Array:
    return (hash_bytes(texts) >> np.uint64(12)).astype(np.float64)
