"""This module defines the input, resolved once into files, row groups and one schema.

Every engine reads just this.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from capclust._storage.store import REQUESTS, Entry, LocalStore, Store
from capclust._support.arrays import Array
from capclust._support.arrow import to_arrow
from capclust._support.errors import ChangedInputError, InputError
from capclust._tables.annotations import list_annotations
from capclust._tables.joined import JoinedColumn
from capclust._tables.parquet import (
    FileLayout,
    RangeIndex,
    count_group_rows,
    make_layout_key,
    open_parquet,
    read_columns,
    read_layout,
)
from capclust._tables.roles import find_spare_name
from capclust._tables.sources import DeclaredColumns, Source
from capclust._tables.types import convert_column, map_leaves, unify_fields, with_categories

# A dictionary column with no more values than this keeps them all, in their order.
MOST_CATEGORIES = (1 << 15) - 1


class DataFile(NamedTuple):
    """`groups` are the rows of each row group. `folders` are values from its path or a log."""

    path: str
    size: int
    first_row: int
    groups: tuple[int, ...]
    layout: FileLayout
    folders: dict[str, Any]

    @property
    def range_index(self) -> RangeIndex | None:
        """pandas too goes by one only if it is as long as the file."""
        index = self.layout.range_index
        return index if index and len(range(*index[1:])) == sum(self.groups) else None


class RowGroup(NamedTuple):
    file: DataFile
    number: int
    first_row: int
    rows: int


@dataclass(frozen=True, eq=False)
class Snapshot:
    """`files` all have rows. `schema` holds every file's columns, and then those of folders.

    `mapped` has the columns that files store under other names, and `version` is the table's. A
    `joined` column is not in the schema, but can be read under the name `joined_name`.
    """

    files: list[DataFile]
    layouts: list[FileLayout]
    schema: pa.Schema
    categories: dict[str, pa.Array]
    mapped: dict[str, pa.Field]
    version: int | None
    joined: JoinedColumn | None = None

    @cached_property
    def rows(self) -> int:
        return sum(sum(file.groups) for file in self.files)

    @cached_property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    @cached_property
    def position(self) -> str:
        """The name under which a batch can carry its rows' numbers, as if they were a column."""
        return find_spare_name("position", self.schema.names)

    @cached_property
    def joined_name(self) -> str:
        return find_spare_name("previous cluster", self.schema.names)

    def get_type(self, name: str) -> pa.DataType:
        return pa.int32() if name == self.joined_name else self.schema.field(name).type

    def get_stored_names(self, names: list[str]) -> list[str]:
        """Return what the files call these columns."""
        mapped, ours = self.mapped, (self.position, self.joined_name)
        return [mapped[n].name if n in mapped else n for n in names if n not in ours]

    def find_annotated(self, kind: str) -> set[str]:
        """Return the columns that have this logical type of Parquet, which Arrow does not show."""
        return {
            name
            for layout in self.layouts
            for name, elements in layout.annotations.items()
            if len(elements) == 1 and kind in list_annotations(elements)
        }

    def name_row(self, position: int) -> str:
        """Name a row by its file, in which rows count from 1."""
        file = next(file for file in reversed(self.files) if file.first_row <= position)
        place = f" of {file.path}" if len(self.files) > 1 else ""
        return f"row {position - file.first_row + 1}{place}"

    def split_by_schema(self) -> list["Snapshot"]:
        """Return the files in sets that can each be written with one schema.

        Only variants divide them.
        """
        variants = sorted({name for layout in self.layouts for name in layout.variants})
        alike: dict[tuple[pa.Field, ...], list[DataFile]] = {}
        for file in self.files:
            own = (file.layout.schema.field(n) for n in variants if n in file.layout.variants)
            alike.setdefault(tuple(own), []).append(file)
        if len(alike) < 2:
            return [self]
        parts = []
        for fields, files in alike.items():
            schema = self.schema
            for field in fields:
                schema = schema.set(schema.get_field_index(field.name), field.with_nullable(True))
            parts.append(replace(self, files=files, schema=schema))
        return parts

    def iterate_row_groups(self) -> Iterator[RowGroup]:
        for file in self.files:
            first_row = file.first_row
            for number, rows in enumerate(file.groups):
                if rows:
                    yield RowGroup(file, number, first_row, rows)
                first_row += rows

    def read(
        self, store: Store, names: list[str], rows: int, groups: Iterable[RowGroup] | None = None
    ) -> Iterator[pa.RecordBatch]:
        """Yield the named columns of these row groups, or of all, in batches of at most `rows`."""
        stored = self.get_stored_names(names)
        for file, wanted in groupby(
            self.iterate_row_groups() if groups is None else groups, lambda group: group.file
        ):
            with open_parquet(store, file.path, file.layout.int96_unit) as opened:
                if count_group_rows(opened) != file.groups:
                    raise ChangedInputError
                for _, number, first_row, _ in wanted:
                    for batch in read_columns(opened, number, stored, rows):
                        end = first_row + batch.num_rows
                        yield self.conform(batch, file, np.arange(first_row, end), names)
                        first_row = end

    def conform(
        self, batch: pa.RecordBatch, file: DataFile, positions: Array, names: list[str]
    ) -> pa.RecordBatch:
        """Return rows of one file, however they were read, as the named columns of `schema`."""
        stored = dict(zip(batch.schema.names, batch.columns, strict=True))

        def get_column(name: str) -> pa.Array:
            if name == self.position:
                return to_arrow(positions)
            if name == self.joined_name and self.joined is not None:
                return self.joined.take(positions)
            own = stored.get(*self.get_stored_names([name]))
            return self._conform_column(name, own, file, positions)

        return pa.RecordBatch.from_arrays(list(map(get_column, names)), names)

    def _conform_column(
        self, name: str, stored: pa.Array | None, file: DataFile, positions: Array
    ) -> pa.Array:
        kind, rows = self.schema.field(name).type, len(positions)
        if stored is None and (index := file.range_index) and index.name == name:
            stored = to_arrow(index.start + index.step * (positions - file.first_row))
        value = file.folders.get(name)
        if stored is None or isinstance(value, pa.Scalar):
            stored = pa.nulls(rows) if value is None else pa.repeat(value, rows)
        try:
            if name in self.categories:
                return with_categories(stored, kind, self.categories[name])
            if name in self.mapped:
                return convert_column(stored, self.mapped[name].type).view(kind)
            return convert_column(stored, kind)
        except pa.ArrowException as error:
            raise InputError(
                f"Column {name!r} of {file.path} does not fit the type {kind}, which other files "
                f"need ({error}). Rewrite the files with one type."
            ) from None


def take_snapshot(source: Source, keep_range: bool = False) -> Snapshot:
    """Resolve a source.

    A named RangeIndex of pandas becomes a column, unless `keep_range` is set and there is one file.
    """
    store = source.store
    layouts: dict[object, FileLayout] = {}

    def read_footer(entry: Entry) -> tuple[object, tuple[int, ...]]:
        with open_parquet(store, entry.path) as file:
            return make_layout_key(file), count_group_rows(file)

    with ThreadPoolExecutor(1 if isinstance(store, LocalStore) else REQUESTS) as pool:
        footers = list(pool.map(read_footer, source.files))
    files, first_row = [], 0
    declared = source.declared
    values = declared.values if declared else map(source.parse_folder_values, source.files)
    for entry, (key, groups), folders in zip(source.files, footers, values, strict=True):
        if sum(groups):  # an empty file often has the wrong types, or none
            if key not in layouts:
                layout = read_layout(store, entry.path)
                layouts[key] = _restrict_layout(layout, declared) if declared else layout
            files.append(DataFile(entry.path, entry.size, first_row, groups, layouts[key], folders))
            first_row += sum(groups)

    if declared:
        mapped = {n: f for n, f in declared.stored.items() if f != declared.schema.field(n)}
        return Snapshot(files, list(layouts.values()), declared.schema, {}, mapped, source.version)
    distinct = list(layouts.values()) or [read_layout(store, source.files[0].path)]
    fields = _merge_stored_fields(
        distinct, lambda layout, name: _is_blank(store, files, layout, name)
    )
    fields |= _infer_folder_fields(files, fields)
    for file in () if keep_range and len(files) == 1 else files:
        if index := file.range_index:
            fields.setdefault(index.name, pa.field(index.name, pa.int64()))
    categories = {}
    has_several_groups = sum(len(file.groups) for file in files) > 1
    for name, field in fields.items():
        if pa.types.is_dictionary(field.type) and (found := _list_categories(store, files, field)):
            categories[name] = found
        if has_several_groups:
            fields[name] = _widen_codes(field, categories.get(name))
    return Snapshot(files, distinct, pa.schema(fields.values()), categories, {}, source.version)


def _restrict_layout(layout: FileLayout, declared: DeclaredColumns) -> FileLayout:
    """Drop from a file's layout the columns that its table has dropped, and notes that no longer
    hold.
    """
    kept = {field.name for field in declared.stored.values()} | set(declared.schema.names)
    fields = [field for field in layout.schema if field.name in kept]
    return replace(layout, schema=pa.schema(fields), annotations={})


def _merge_stored_fields(
    layouts: Sequence[FileLayout], is_blank: Callable[[FileLayout, str], bool]
) -> dict[str, pa.Field]:
    versions: dict[str, list[pa.Field]] = {}
    for layout in layouts:
        for field in layout.schema:
            versions.setdefault(field.name, []).append(field)
    variants = {name for layout in layouts for name in layout.variants}
    fields = {}
    for name, found in versions.items():
        try:
            fields[name] = unify_fields(found[:1] if name in variants else found)
        except InputError:  # pandas stores a column without values as floats
            having = [layout for layout in layouts if name in layout.schema.names]
            filled = [layout for layout in having if not is_blank(layout, name)] or having[:1]
            common = unify_fields([layout.schema.field(name) for layout in filled])
            fields[name] = common.with_nullable(True)
    return {
        name: field if len(versions[name]) == len(layouts) else field.with_nullable(True)
        for name, field in fields.items()
    }


def _is_blank(store: Store, files: list[DataFile], layout: FileLayout, name: str) -> bool:
    """Return whether a column is null in all files of a layout."""
    for file in files:
        if file.layout is layout:
            with open_parquet(store, file.path) as opened:
                for group in range(len(file.groups)):
                    batches = read_columns(opened, group, [name], 1 << 16)
                    if any(batch.column(name).null_count < len(batch) for batch in batches):
                        return False
    return True


def _infer_folder_fields(files: list[DataFile], stored: dict[str, pa.Field]) -> dict[str, pa.Field]:
    """Return the columns that only folders give: integers if every value reads back as it is
    spelled.

    A key is respelled in `files` as the column or earlier key that differs from it only in case.
    """
    spellings = {name.lower(): name for name in stored}
    whole: dict[str, bool] = {}
    for file in files:
        for key in list(file.folders):
            name = key if key in stored else spellings.setdefault(key.lower(), key)
            value = file.folders[name] = file.folders.pop(key)
            is_whole = value is None or re.fullmatch("0|-?[1-9][0-9]{0,17}", value) is not None
            whole[name] = whole.get(name, True) and is_whole
    return {
        name: pa.field(name, pa.int64() if is_whole else pa.string())
        for name, is_whole in whole.items()
        if name not in stored
    }


def _list_categories(store: Store, files: list[DataFile], field: pa.Field) -> pa.Array | None:
    """Return the values in a column's dictionaries, unless they are too many to hand to every
    task.
    """
    found: dict[object, None] = {}
    # Of ordered categories: each pair that some dictionary lists side by side.
    steps: dict[tuple[object, object], None] = {}
    for file in files:
        if field.name not in file.layout.schema.names:
            return None
        with open_parquet(store, file.path) as opened:
            for group in np.flatnonzero(file.groups).tolist():
                column = next(read_columns(opened, group, [field.name], 1)).column(field.name)
                # A file in which the column is all null may store it as any type.
                own = column.dictionary.to_pylist() if pa.types.is_dictionary(column.type) else []
                found |= dict.fromkeys(own)
                steps |= dict.fromkeys(pairwise(own) if field.type.ordered else ())
                if len(found) > MOST_CATEGORIES:
                    return None
    return pa.array(_sort_topologically(field, list(found), steps), field.type.value_type)


def _sort_topologically(
    field: pa.Field, values: list[object], steps: Collection[tuple[object, object]]
) -> list[object]:
    """Return the values, with the first of each step before the second."""
    place = {value: at for at, value in enumerate(values)}
    if all(place[lower] < place[higher] for lower, higher in steps):
        return values
    sorter = TopologicalSorter(dict.fromkeys(values, ()))
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        return list(sorter.static_order())
    except CycleError:
        raise InputError(
            f"The Parquet files order the categories of {field.name!r} differently. "
            "Rewrite them with one list."
        ) from None


def _widen_codes(field: pa.Field, categories: pa.Array | None) -> pa.Field:
    """Return the field with codes wide enough for the categories of all row groups together."""
    needed = np.inf if categories is None else len(categories)

    def widen(leaf: pa.DataType) -> pa.DataType:
        if not pa.types.is_dictionary(leaf) or leaf.index_type.bit_width >= 32:
            return leaf
        signed = pa.types.is_signed_integer(leaf.index_type)
        if needed < 2 ** (leaf.index_type.bit_width - signed):
            return leaf
        return pa.dictionary(pa.int32(), leaf.value_type, leaf.ordered)

    return field.with_type(map_leaves(field.type, widen))
