"""The commands and their flags, with the help for each."""

import argparse
from typing import Any


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def sizes(text: str) -> list[float] | dict[str, list[float]]:
    """Numbers, which may be for one demand alone, as in kg=800."""
    name, is_named, values = text.rpartition("=")
    return {name: numbers(values)} if is_named else numbers(values)


def fractions(text: str) -> float | list[float] | dict[str, list[float]]:
    found = sizes(text)
    return found[0] if isinstance(found, list) and len(found) == 1 else found


def _value(metavar: str, help: str, type: Any = str, default: Any = None) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, "type": type, "default": default}


def _choice(choices: str, help: str, default: str | None = None) -> dict[str, Any]:
    return {"choices": choices.split(), "help": help, "default": default}


def _switch(help: str) -> dict[str, Any]:
    return {"action": argparse.BooleanOptionalAction, "help": help, "default": False}


FLAGS = {
    "output": _value("PATH", "where the result goes"),
    "features": _value(
        "a,b,c",
        "numeric columns, or one array, vector or geometry column (default: the geometry of a GIS "
        "file, or else every numeric column with no other role)",
    ),
    "weight": _value("COL", "multiplies a row's cost"),
    "demand": _value(
        "COL",
        "what a row adds to its cluster's size (default: its weight); "
        "`fit` takes several, as kg,m3",
    ),
    "stratify": _value("COL", "each cluster gets its share of each category"),
    "previous": _value("COL", "each row's former cluster; -1 or null for a new row"),
    "move-cost": _value("C", "what leaving the former cluster costs, times the weight", float),
    "pinned": _value("COL", "a cluster that the row must keep; -1 or null for a free row"),
    "max-distance": _value("D", "no row is farther from its centre", float),
    "unserved-cost": _value("C", "a row may stay out, at this cost times its weight", float),
    "sites": _value(
        "FILE",
        "candidates for the centres, with the feature columns "
        "and perhaps name, min_size, max_size and required",
    ),
    "fixed-centers": _value("FILE", "the centres of the first clusters; the others are free"),
    "costs": _value("FILE", "travel costs in place of features: row id, site id, cost"),
    "adjacency": _value("FILE", "pairs of ids that are neighbours: each cluster is in one piece"),
    "contiguous": _switch("each cluster is in one piece, of polygons that share a border"),
    "link-islands": _switch("join each island to its nearest neighbour"),
    "id": _value("COL", "tells identical rows apart, so that each keeps its label in any order"),
    "op": _value(
        "COL", "+1 or -1, insert or delete, or Delta's _change_type (default: all rows are inserts)"
    ),
    "k": _value(
        "K",
        "number of clusters (`fit` can derive it from --max-size, --max-distance or --min-size)",
        int,
    ),
    "min-size": _value(
        "N[,N...]", "least size: one number, or one per cluster; kg=N is for one demand", sizes
    ),
    "max-size": _value("N[,N...]", "greatest size, likewise", sizes),
    "tolerance": _value(
        "T",
        "sizes within this fraction of the mean, such as 0.05; or one for each demand",
        fractions,
    ),
    "power": _value("R", "cost is distance^R: 2 is k-means (default), 1 is k-median", float),
    "metric": _choice(
        "euclidean haversine cosine", "haversine takes lat,lon in degrees and gives kilometres"
    ),
    "standardize": _switch("divide each feature by its standard deviation"),
    "medoids": _switch("each centre is one of the rows"),
    "centers": _value("FILE", "keep these centres: a model, or a table with the feature columns"),
    "init": _value("MODEL", "start from this model's centres, and keep its cluster numbers"),
    "cold": _switch("do not start from the last solve's centres"),
    "effort": _choice("low medium high", "how hard to search (default: medium)", "medium"),
    "time-limit": _value("SECONDS", "stop searching then, and keep the best so far", float),
    "seed": _value("S", "default: 0", int),
    "coreset-size": _value(
        "M",
        "most points in the coreset (default: from k and the dimension; 4000 for a sketch)",
        int,
    ),
    "approximate": _switch(
        "label by prices alone: fewer passes, but sizes miss the limits a little"
    ),
    "exact": _switch("keep the model's limits, scaled to these rows"),
    "low": _value(
        "N,N,...",
        "lowest corner of the box rows are expected in (default: from the first input)",
        numbers,
    ),
    "high": _value("N,N,...", "highest corner of that box", numbers),
    "batch-id": _value(
        "NAME", "changes of one name are applied once (default: each file is known by its rows)"
    ),
    "checkpoint": _value(
        "DIR", "of a stream that began with state format 1 (default: inside STATE)"
    ),
    "available-now": _switch("take in the files that are there, then stop"),
    "every": _value("SECONDS", "how often to look for new files (default: 10)", float, 10.0),
    "max-files": _value("N", "most files in one batch", int),
    "bad-rows": _choice(
        "error skip", "skip keeps rows with null or invalid values, with no cluster", "error"
    ),
    "format": _choice(
        "parquet csv delta geoparquet geojson gpkg", "of the labels (default: parquet)", "parquet"
    ),
    "encoding": _value("NAME", "of a CSV input or a shapefile, such as cp1252 (default: detected)"),
    "delimiter": _value("CHAR", "of a CSV input, such as ; or tab (default: detected)"),
    "decimal": _value("CHAR", "decimal mark of a CSV input or a sheet (default: detected)"),
    "header-row": _value(
        "LINE",
        "line of a CSV input or a sheet that holds the column names (default: detected)",
        int,
    ),
    "sheet": _value("NAME", "of a workbook (default: the only one that fits)"),
    "layer": _value("NAME", "of a GIS file that has several"),
    "crs": _value("CODE", "coordinate system of the geometry or the features, such as EPSG:27700"),
    "engine": _choice(
        "auto spark local",
        "auto needs no Java for local files and object stores; it uses Spark for others, and "
        "for `stream` if it is installed",
        "auto",
    ),
    "config": _value("FILE.toml", "options as keys, such as max-size = 500; flags win over it"),
    "overwrite": _switch("replace an earlier result of capclust"),
    "quiet": _switch("print only warnings and errors"),
}
_COLUMNS = "features weight demand id"
_LIMITS = "k min-size max-size tolerance"
_SOLVER = "standardize medoids init effort time-limit"
_PLAN = "stratify max-distance unserved-cost sites fixed-centers costs previous move-cost pinned"
_CONNECTED = "adjacency contiguous link-islands"
_READING = "bad-rows encoding delimiter decimal header-row sheet layer"
_SKETCH = f"{_COLUMNS} op power metric seed coreset-size low high"
# name: (what it does, positionals, flags, examples)
COMMANDS = {
    "fit": (
        "cluster rows within size limits, and label them",
        "input",
        f"output {_COLUMNS} {_LIMITS} power metric {_SOLVER} centers {_PLAN} {_CONNECTED} "
        f"seed coreset-size approximate crs format overwrite {_READING}",
        """20 clusters of equal size:
    capclust fit rows.parquet --k 20 --output out
  territories of about equal revenue:
    capclust fit shops.csv --features lat,lon --metric haversine --k 12 \\
        --demand revenue --tolerance 0.05 --format csv --output out
  districts in one piece each, from polygons:
    capclust fit tracts.gpkg --k 7 --weight population --tolerance 0.01 \\
        --contiguous --format gpkg --output out
  as few vans as carry at most 120 parcels each:
    capclust fit stops.csv --features x,y --demand parcels --max-size 120 --output out
  6 of the depots, by travel time, with limits on weight and volume:
    capclust fit stops.csv --id stop --costs minutes.csv --power 1 --k 6 \\
        --demand kg,m3 --max-size kg=800 --max-size m3=12 --output out""",
    ),
    "assign": (
        "label new rows by a model's prices",
        "model input",
        f"output {_COLUMNS} exact crs format overwrite {_READING}",
        "capclust assign out/model new.parquet --output new-labels",
    ),
    "coreset": (
        "write a small weighted sample that stands for all rows",
        "input",
        f"output {_COLUMNS} {_LIMITS} power metric standardize seed coreset-size crs overwrite "
        f"{_READING}",
        "capclust coreset rows.parquet --k 20 --coreset-size 4000 --output coreset.parquet",
    ),
    "update": (
        "fold inserts and deletes into a stored sketch",
        "state input",
        f"{_SKETCH} k batch-id {_READING}",
        """capclust update state monday.parquet --features x,y --id order --k 20
  capclust update state tuesday.parquet --op change
  capclust update state s3://lake/orders --features x,y --id order --k 20   # a Delta table""",
    ),
    "solve": (
        "get centres and prices from a stored sketch",
        "state",
        f"output {_LIMITS} power {_SOLVER} cold seed overwrite",
        "capclust solve state --k 20 --tolerance 0.05 --output today --overwrite",
    ),
    "stream": (
        "watch a folder of changes or a Delta table, and publish fresh centres and prices",
        "state input",
        f"output {_SKETCH} {_LIMITS} {_SOLVER} checkpoint available-now every max-files {_READING}",
        "capclust stream state incoming/ --features x,y --op change --k 20 --output current",
    ),
    "warm": (
        "compile the solver now, as for an image, so that no run has to",
        "",
        "",
        "capclust warm",
    ),
}
POSITIONALS = {
    "input": "Parquet, CSV, GIS or xlsx (a file, folder or glob), a Delta table, or table:NAME",
    "model": "the model/ folder of a fit",
    "state": "the folder that holds the sketch",
}


def flags_of(command: str) -> list[str]:
    own = COMMANDS[command][2].split()
    return [*own, "engine", "config", "quiet"] if own else ["quiet"]
