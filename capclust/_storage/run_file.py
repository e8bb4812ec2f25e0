"""This module defines run.json, which holds what a later run needs to build on a result."""

import base64
import json
import secrets
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa

from capclust._storage.formats import check_header, reading

VERSION = 1


class Link(NamedTuple):
    """An earlier result, by its `path`, by the way there from this one, and by its run's `id`."""

    path: str
    relative_path: str
    id: str


class FileDigest(NamedTuple):
    """The `rows` of the file that has this `name`, and the sum of their hashes modulo 2**64."""

    name: str
    rows: int
    checksum: int


class Batch(NamedTuple):
    """The files that one `capclust add` took in, and its `--batch-id` if it had one."""

    name: str | None
    files: list[FileDigest]


@dataclass(frozen=True, kw_only=True)
class Run:
    """The settings of a run, and the rows that its result holds.

    Attributes:
        id: This stays the same while rows are appended to the result.
        options: The flags as a config file would have them.
        is_complete: Whether those are all the options of a fit. If not, the model has the others.
        tables: The centres and sites that were given, by their flag.
        columns: The input's columns, as the labels have them.
        rows: The number of rows in this result's own labels.
        built_on: The results that hold the other rows, the earliest first.
        fitted_files: A hash of the path, size and time of each file that the fit read.
        batches: The additions, the latest last.
    """

    id: str = field(default_factory=lambda: secrets.token_hex(8))
    options: dict[str, Any]
    is_complete: bool
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    columns: pa.Schema | None = None
    rows: int
    built_on: list[Link] = field(default_factory=list)
    fitted_files: list[str] = field(default_factory=list)
    batches: list[Batch] = field(default_factory=list)


def run_to_text(run: Run) -> str:
    columns = run.columns and base64.b64encode(run.columns.remove_metadata().serialize()).decode()
    fields = vars(run) | {"columns": columns, "built_on": [link._asdict() for link in run.built_on]}
    return to_json_lines({"format": "capclust run", "version": VERSION, **fields})


def run_from_text(text: str | bytes, name: str) -> Run:
    with reading(name, "run"):
        document = json.loads(text)
        check_header(document, name, "run", VERSION)
        fields = {key: document[key] for key in Run.__dataclass_fields__}
        if fields["columns"]:
            fields["columns"] = pa.ipc.read_schema(
                pa.py_buffer(base64.b64decode(fields["columns"]))
            )
        fields["built_on"] = [Link(**link) for link in fields["built_on"]]
        fields["batches"] = [
            Batch(batch, [FileDigest(*file) for file in files])
            for batch, files in fields["batches"]
        ]
        return Run(**fields)


def to_json_lines(document: dict[str, Any]) -> str:
    """Return JSON that has a line for each field."""
    fields = (
        f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in document.items()
    )
    return "{\n" + ",\n".join(fields) + "\n}\n"
