"""This module keeps Parquet's logical types that Arrow drops, such as INTERVAL and GEOMETRY.

Arrow copies the bytes of such a column but not what they mean, so we copy that into the footer.
PyArrow has no call for this, and executors have no other library. A footer is a struct in
Thrift's compact protocol, whose second field lists the elements of the schema, depth first.
"""

from typing import TypeAlias

# A Thrift struct: for each field's number, its wire type and its bytes.
Struct: TypeAlias = dict[int, tuple[int, bytes]]

_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
# Fields of parquet.thrift's FileMetaData, and of its SchemaElement.
_SCHEMA = 2
_PHYSICAL, _LENGTH, _NAME, _CHILDREN, _CONVERTED, _LOGICAL = 1, 2, 4, 5, 6, 10
# A field of both GeometryType and GeographyType.
_CRS = 1
# The members of its union LogicalType that Arrow may alter, by their numbers.
_AT_RISK = {4: "ENUM", 7: "TIME", 12: "JSON", 13: "BSON", 14: "UUID", 15: "FLOAT16"}
_AT_RISK |= {16: "VARIANT", 17: "GEOMETRY", 18: "GEOGRAPHY"}
# INTERVAL exists only as a converted type, here in its encoded form.
_INTERVAL = (_I32, bytes([2 * 21]))


def find_annotated_columns(footer: bytes) -> dict[str, list[Struct]]:
    """Return the schema elements of each column that has such a type somewhere in it."""
    columns = _group_by_column(_read_schema(footer)[0])
    return {
        name: elements
        for name, elements in columns.items()
        if any(map(_find_fragile_type, elements))
    }


def list_annotations(elements: list[Struct]) -> set[str]:
    """Return those of such types that occur in a column."""
    return {name for element in elements if (name := _find_fragile_type(element))}


def read_geometry_crs(elements: list[Struct]) -> str | None:
    """Return what a column of type GEOMETRY or GEOGRAPHY says of its system; None for any other."""
    if _find_fragile_type(elements[0]) not in ("GEOMETRY", "GEOGRAPHY"):
        return None
    [(_, member)] = _ThriftReader(elements[0][_LOGICAL][1]).read_struct().values()
    if _CRS not in (fields := _ThriftReader(member).read_struct()):
        return "OGC:CRS84"
    reader = _ThriftReader(fields[_CRS][1])
    return reader.take(reader.read_varint()).decode() or "OGC:CRS84"


def restore_annotations(tail: bytes, originals: dict[str, list[Struct]]) -> bytes:
    """Return the end of a Parquet file, with these columns annotated as they were in the input."""
    if not originals:
        return tail
    start = len(tail) - 8 - int.from_bytes(tail[-8:-4], "little")
    footer = tail[start:-8]
    elements, first, end = _read_schema(footer)
    for name, ours in _group_by_column(elements).items():
        theirs = originals.get(name, [])
        if list(map(_describe_shape, ours)) == list(map(_describe_shape, theirs)):
            for element, original in zip(ours, theirs, strict=True):
                if _find_fragile_type(original):
                    for field in (_CONVERTED, _LOGICAL):
                        element.pop(field, None)
                        element |= {field: original[field]} if field in original else {}
    footer = footer[:first] + b"".join(map(_encode, elements)) + footer[end:]
    return tail[:start] + footer + len(footer).to_bytes(4, "little") + tail[-4:]


def _find_fragile_type(element: Struct) -> str | None:
    if _LOGICAL in element:
        return _AT_RISK.get(next(iter(_ThriftReader(element[_LOGICAL][1]).read_struct()), 0))
    return "INTERVAL" if element.get(_CONVERTED) == _INTERVAL else None


def _describe_shape(element: Struct) -> tuple[object, ...]:
    return element.get(_PHYSICAL), _read_number(element, _LENGTH), _read_number(element, _CHILDREN)


def _read_number(element: Struct, field: int) -> int:
    """Return a field that is never negative; 0 if it is absent."""
    return _ThriftReader(element[field][1]).read_varint() // 2 if field in element else 0


def _group_by_column(elements: list[Struct]) -> dict[str, list[Struct]]:
    """Return the elements below the root, by the top-level column that they belong to."""
    columns: dict[str, list[Struct]] = {}
    awaited = 0
    for element in elements[1:]:
        if not awaited:
            reader = _ThriftReader(element[_NAME][1])
            column = columns.setdefault(reader.take(reader.read_varint()).decode(), [])
            awaited = 1
        column.append(element)
        awaited += _read_number(element, _CHILDREN) - 1
    return columns


def _read_schema(footer: bytes) -> tuple[list[Struct], int, int]:
    """Return the elements, and the offsets at which they begin and end."""
    reader = _ThriftReader(footer)
    field, kind = reader.read_field_header(0)
    while field != _SCHEMA:
        reader.skip(kind)
        field, kind = reader.read_field_header(field)
    count, _ = reader.read_list_header()
    first = reader.offset
    return [reader.read_struct() for _ in range(count)], first, reader.offset


def _encode(element: Struct) -> bytes:
    parts, previous = [], 0
    for field, (kind, value) in sorted(element.items()):
        parts += [bytes([(field - previous) << 4 | kind]), value]
        previous = field
    return b"".join([*parts, b"\0"])


class _ThriftReader:
    def __init__(self, data: bytes) -> None:
        self.data, self.offset = data, 0

    def take(self, count: int) -> bytes:
        self.offset += count
        return self.data[self.offset - count : self.offset]

    def read_varint(self) -> int:
        value = shift = 0
        while (byte := self.take(1)[0]) & 0x80:
            value |= (byte & 0x7F) << shift
            shift += 7
        return value | byte << shift

    def read_field_header(self, previous: int) -> tuple[int, int]:
        """Return the field's number and wire type. Type 0 ends a struct."""
        step, kind = divmod(self.take(1)[0], 16)
        return (previous + step if step or not kind else self.read_varint() // 2), kind

    def read_list_header(self) -> tuple[int, int]:
        count, kind = divmod(self.take(1)[0], 16)
        return (self.read_varint() if count == 15 else count), kind

    def read_struct(self) -> Struct:
        fields: Struct = {}
        field, kind = self.read_field_header(0)
        while kind:
            start = self.offset
            self.skip(kind)
            fields[field] = kind, self.data[start : self.offset]
            field, kind = self.read_field_header(field)
        return fields

    def skip(self, kind: int) -> None:
        """Pass over a field's value. A boolean is all in its header, and a schema has no maps."""
        if kind in (_I16, _I32, _I64):
            self.read_varint()
        elif kind in (_BYTE, _DOUBLE):
            self.take(1 if kind == _BYTE else 8)
        elif kind == _BINARY:
            self.take(self.read_varint())
        elif kind in (_LIST, _SET):
            count, item = self.read_list_header()
            for _ in range(count):
                self.skip(_BYTE if item in (_TRUE, _FALSE) else item)
        elif kind == _STRUCT:
            self.read_struct()
