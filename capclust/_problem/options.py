"""This is the table of all options.

Each declaration gives a flag, a key of the config file, any parameters of Spark ML, and a row of
the reference. The signatures for Python are written out, and a test holds them to this table.

An ordinary option is a field of `Settings`, which every interface hands to `Problem` unchanged. The
other options name columns or files, or say how a command runs, so each interface reads them itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from capclust._problem import checks
from capclust._problem.declarations import (
    Option,
    SparkParam,
    declare_setting,
    make_option,
    parse_counts,
    parse_fractions,
    parse_numbers,
    parse_sizes,
)
from capclust._support.option_names import as_option

PRECOMPUTED = "precomputed"

# These are the groups of commands that take the same flags.
_FIT = "fit evaluate"
_SEARCH = f"{_FIT} solve stream"
_LIMITS = f"{_SEARCH} coreset"
_SKETCH = "update stream"
_READING = f"{_FIT} assign coreset {_SKETCH}"
_ANY_INPUT = f"{_READING} add"


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """These options are single values that go straight from each interface to the problem."""

    power: float = declare_setting(
        2.0,
        "the cost is distance^R: 2 is k-means (the default), 1 is k-median, and inf minimises the "
        "largest distance (k-center)",
        f"{_LIMITS} update",
        type=float,
        metavar="R",
        check=checks.check_power,
        details="It may be any number from 1. `CapacitatedKMedians` has 1. Coresets and "
        "sketches need a finite one. See [k-center](objectives.md#the-largest-distance).",
    )
    metric: str = declare_setting(
        "euclidean",
        "how distance is measured (default: euclidean); haversine takes lat,lon in degrees and "
        "gives kilometres",
        f"{_FIT} coreset {_SKETCH}",
        choices=("euclidean", "haversine", "cosine", PRECOMPUTED),
        details="See [metrics](#metrics). The command takes `--costs` in place of `precomputed`.",
    )
    standardize: bool = declare_setting(
        False,
        "divide each feature by its population standard deviation",
        _LIMITS,
        type=bool,
        details="The cost is then in those units, and the centres are not.",
    )
    medoids: bool = declare_setting(
        False,
        "make each centre one of the rows",
        _SEARCH,
        type=bool,
        details="The batch job chooses among the rows of its coreset.",
    )
    max_distance: float | None = declare_setting(
        None,
        "keep every row within this distance of its centre",
        _FIT,
        type=float,
        metavar="D",
        check=checks.check_optional_amount,
    )
    unserved_cost: float | None = declare_setting(
        None,
        "let a row stay out of all clusters, at this cost times its weight",
        _FIT,
        type=float,
        metavar="C",
        check=checks.check_optional_amount,
    )
    move_cost: float | None = declare_setting(
        None,
        "charge a row this cost times its weight for leaving its previous cluster",
        _FIT,
        type=float,
        metavar="C",
        check=checks.check_amount,
        details="With `inf`, a row stays in its previous cluster unless that no longer exists.",
    )
    link_islands: bool = declare_setting(
        False,
        "join each island of the graph of neighbours to the nearest other one",
        _FIT,
        type=bool,
        spark=(),
    )
    centers_inside: bool = declare_setting(
        False,
        "make each connected cluster hold the row or polygon at its given centre or site",
        _FIT,
        type=bool,
        spark=(),
    )
    levels: tuple[int, ...] | None = declare_setting(
        None,
        "nest the clusters, with so many in all on each level, such as 4,12,96",
        "fit",
        type=parse_counts,
        metavar="N,N,...",
        spark=(SparkParam("levels", object),),
        check=checks.check_levels,
        details="See [levels](groups.md#levels).",
    )
    bad_groups: str = declare_setting(
        "error",
        "whether a group that cannot be clustered is an error (the default), or is kept with no "
        "clusters",
        f"{_FIT} assign add",
        choices=("error", "skip"),
        details="That is a group whose limits cannot hold, or one that a model does not have.",
    )
    effort: str = declare_setting(
        "medium",
        "how hard to search (default: medium)",
        _SEARCH,
        choices=("low", "medium", "high"),
        guides_search=True,
        details="`low` makes one start and no local search, and on "
        "[index partitions](method.md#the-solver-_solve) may leave a proven gap of 0.1%. "
        "`high` does far more of both ([measured](benchmarks.md#effort)).",
    )
    time_limit: float | None = declare_setting(
        None,
        "stop searching after so many seconds, and keep the best result so far",
        _SEARCH,
        type=float,
        metavar="SECONDS",
        check=checks.check_seconds,
        guides_search=True,
        details="The time counts from the start of the solve, and a note says if it ran out. "
        "A search over k then takes larger steps until one k fits, so it may end further from the "
        "best k. Passes, compiling and making the limits hold are never cut short.",
    )
    solver: str = declare_setting(
        "auto",
        "what solves the last assignment on the driver (default: auto)",
        f"{_SEARCH} assign add",
        choices=("auto", "ortools", "native"),
        guides_search=True,
        details="See [solvers](#solvers).",
    )
    seed: int = declare_setting(
        0,
        "the seed of all random choices (default: 0)",
        f"{_LIMITS} update",
        type=int,
        metavar="S",
        python="random_state",
        check=checks.check_seed,
    )
    coreset_size: int | None = declare_setting(
        None,
        "the most points in the coreset (default: from k and the dimension; 4000 for a sketch)",
        f"{_FIT} coreset {_SKETCH}",
        type=int,
        metavar="M",
        python=None,
        details="The default is 250 × k, kept between 20,000 and 100,000 but at least 25 × k. "
        "From 24 features on it is at least 128 × k, and for very wide rows it is less. Smaller "
        "inputs are solved whole, as are a million rows of one plain column.",
    )
    approximate: bool = declare_setting(
        False,
        "label by prices alone, which takes fewer passes but misses the limits a little",
        _FIT,
        type=bool,
        python=None,
        spark=(),
        guides_search=True,
        details="In Spark ML, set `exact=False`.",
    )

    def __post_init__(self) -> None:
        for option in SETTINGS:
            value = getattr(self, option.key)
            if option.choices:
                checks.check_choice(option.key, value, option.choices)
            if option.check is not None:
                object.__setattr__(self, option.key, option.check(option.key, value))


SETTINGS = [make_option(one.name, one.default, one.metadata) for one in fields(Settings)]

_COLUMNS = [
    Option(
        "features",
        "numeric columns, or one array, vector or geometry column (default: the geometry of a GIS "
        "file, or else every numeric column with no other role)",
        _READING,
        metavar="a,b,c",
        python="fit(X=)",
        spark=(
            SparkParam("featuresCol", str, "features", "a vector or array column"),
            SparkParam("featuresCols", list, help="numeric columns, in place of featuresCol"),
        ),
    ),
    Option(
        "weight",
        "the column that multiplies each row's cost (default: 1)",
        _READING,
        metavar="COL",
        python="fit(sample_weight=)",
        spark=(SparkParam("weightCol", str),),
    ),
    Option(
        "demand",
        "the column of what each row adds to its cluster's size (default: its weight); "
        "`fit` and `evaluate` take several, as in kg,m3",
        _READING,
        metavar="COL",
        python="fit(demand=)",
        spark=(
            SparkParam("demandCol", str, help="what a row adds to its cluster's size"),
            SparkParam("demandCols", list, help="several demands, each with its own limits"),
        ),
    ),
    Option(
        "id",
        "the column that tells identical rows apart, so that each keeps its label in any order",
        f"{_ANY_INPUT} compare",
        metavar="COL",
        spark=(SparkParam("idCol", str),),
        details="It may have any common type, and must differ between identical rows.",
    ),
    Option(
        "group-by",
        "the columns that divide the rows into groups, each of which gets its own clusters",
        f"{_FIT} assign",
        metavar="a,b",
        python="fit(by=)",
        spark=(SparkParam("groupCols", list),),
        details="See [groups](groups.md).",
    ),
    Option(
        "stratify",
        "a column of categories, of each of which every cluster gets its share",
        _FIT,
        metavar="COL",
        python="fit(strata=)",
        spark=(SparkParam("strataCol", str),),
    ),
    Option(
        "previous",
        "the column of each row's former cluster, by name or number, with -1 or null for a new row",
        _FIT,
        metavar="COL",
        python="fit(previous=)",
        spark=(SparkParam("previousCol", str),),
    ),
    Option(
        "pinned",
        "the column of a cluster that the row must keep, by name or number, with -1 or null for a "
        "free row",
        _FIT,
        metavar="COL",
        python="fit(pinned=)",
        spark=(SparkParam("pinnedCol", str),),
    ),
    Option(
        "together",
        "a column whose equal values keep rows in one cluster, with -1 or null for a free row",
        _FIT,
        metavar="COL",
        python="fit(together=)",
        spark=(SparkParam("togetherCol", str),),
    ),
    Option(
        "labels",
        "the column of the clusters to judge, by name or number, with -1 or null for an "
        "unserved row",
        "evaluate",
        metavar="COL",
    ),
    Option(
        "op",
        "the column of +1 or -1, insert or delete, or Delta's _change_type (default: all rows are "
        "inserts)",
        _SKETCH,
        metavar="COL",
    ),
    Option(
        "prediction",
        "the column that `transform` adds",
        "",
        spark=(SparkParam("predictionCol", str, "prediction"),),
    ),
]

_SIZES = [
    Option(
        "k",
        "the number of clusters, which can also be derived from a maximum size, a maximum "
        "distance, an opening cost or a minimum size",
        f"{_LIMITS} update",
        type=int,
        metavar="K",
        python="n_clusters",
        spark=(SparkParam("k", int),),
        details="In memory the default is 8, and `None` derives it. In Spark ML the default is 2 "
        "unless `maxSize`, `maxDistance`, `shares` or `openingCost` is set, and 0 derives it.",
    ),
    Option(
        "min-size",
        "the least size: one number, or one per cluster; kg=N is for one demand",
        _LIMITS,
        type=parse_sizes,
        metavar="N[,N...]",
        python="size_min",
        spark=(SparkParam("minSize", object, help="the least size, or one per cluster"),),
        details="Sizes are equal by default. For unconstrained sizes, pass 0. If only one "
        "limit is given, the other side is open.",
    ),
    Option(
        "max-size",
        "the greatest size: one number, or one per cluster; kg=N is for one demand",
        _LIMITS,
        type=parse_sizes,
        metavar="N[,N...]",
        python="size_max",
        spark=(SparkParam("maxSize", object, help="the greatest size, or one per cluster"),),
    ),
    Option(
        "tolerance",
        "keep sizes within this fraction of their mean, such as 0.05; or one for each demand",
        _LIMITS,
        type=parse_fractions,
        metavar="T",
        python="tolerance",
        spark=(SparkParam("tolerance", object),),
    ),
    Option(
        "shares",
        "each cluster's part of the total, such as 1,1,0.5; the tolerance applies around it",
        f"{_FIT} solve stream",
        type=parse_numbers,
        metavar="N,N,...",
        python="shares",
        spark=(SparkParam("shares", object),),
        details="A table of centres or sites may have them in a column `share`.",
    ),
    Option(
        "opening-cost",
        "what each cluster costs for being open: one number, or one per site; with no k, the "
        "total cost decides k",
        _FIT,
        type=parse_numbers,
        metavar="C[,C...]",
        python="opening_cost",
        spark=(SparkParam("openingCost", object),),
        details="A table of sites may have them in a column `opening_cost`.",
    ),
    Option(
        "groups",
        "a table with the columns of --group-by, and k, min_size or max_size for single groups",
        _FIT,
        metavar="FILE",
    ),
]

_CENTERS = [
    Option(
        "centers",
        "keep these centres: a model, or a table with the feature columns",
        _FIT,
        metavar="FILE",
        spark=(SparkParam("centers", object, help="the centres (k × d) to keep"),),
        details="The table may also have [names and limits](plans.md#sites-and-fixed-centres). "
        "In memory, use `assign`.",
    ),
    Option(
        "init",
        "start from this model's centres, and keep its cluster numbers",
        _SEARCH,
        metavar="MODEL",
        python="init",
        spark=(SparkParam("initCenters", object, help="the centres (k × d) to start from"),),
        guides_search=True,
        details="No other setting is taken from the model, and the command warns of each that "
        "differs. Without k, the number of clusters changes only if the limits need that.",
    ),
    Option(
        "sites",
        "candidates for the centres, with the feature columns and perhaps name, min_size, "
        "max_size, share, opening_cost and required",
        _FIT,
        metavar="FILE",
        python="sites",
        spark=(SparkParam("sites", object, help="candidates (s × d), of which k become centres"),),
    ),
    Option(
        "fixed-centers",
        "the centres of the first clusters; the others are free",
        _FIT,
        metavar="FILE",
        python="fixed_centers",
        spark=(SparkParam("fixedCenters", object),),
    ),
    Option(
        "names",
        "the names of the centres, or of any fixed centres and then the sites",
        "",
        python="names",
        spark=(SparkParam("names", list),),
        details="The command reads them from a column `name` of those tables.",
    ),
    Option(
        "costs",
        "travel costs in place of features: row id, site id, cost",
        f"{_FIT} add",
        str,
        "FILE",
    ),
    Option(
        "adjacency",
        "pairs of ids that are neighbours, by which each cluster must be connected",
        _FIT,
        metavar="FILE",
        python="connectivity",
    ),
    Option(
        "contiguous",
        "keep each cluster in one piece: by the borders of polygons, or by the Delaunay "
        "triangulation of points",
        _FIT,
        bool,
        details='In memory, pass `connectivity="delaunay"`.',
    ),
    Option("cold", "do not start from the last solve's centres", "solve", bool),
    Option(
        "exact",
        "keep the model's limits, scaled to these rows",
        "assign",
        bool,
        spark=(SparkParam("exact", bool, True, "keep the limits; if False, label by prices"),),
        details="In Spark ML this is the default, and it also applies to `fit`.",
    ),
    Option(
        "scale-limits",
        "with --exact, scale the model's minimum and maximum sizes to these rows (the default), or "
        "else keep them as they were given",
        "assign",
        bool,
        default=True,
        spark=(SparkParam("scaleLimits", bool, True, "whether transform scales the limits"),),
    ),
    Option(
        "from",
        "take the settings that are not given, the centres, the names and by id each row's cluster "
        "from this earlier result",
        "fit",
        metavar="RESULT",
        details="See [the next run](next-run.md).",
    ),
    Option(
        "without",
        "options of that result which are not to be taken, such as pinned,max-distance",
        "fit",
        metavar="a,b",
    ),
]

_STREAMS = [
    Option(
        "low",
        "the lowest corner of the box that rows are expected in (default: from the first input)",
        _SKETCH,
        parse_numbers,
        "N,N,...",
    ),
    Option("high", "the highest corner of that box", _SKETCH, parse_numbers, "N,N,..."),
    Option(
        "batch-id",
        "apply the changes of this name only once (default: each file is known by its rows)",
        "update add",
        metavar="NAME",
    ),
    Option(
        "checkpoint",
        "the checkpoint of a stream that began with state format 1 (default: inside STATE)",
        "stream",
        metavar="DIR",
    ),
    Option("available-now", "take in the files that are there, and then stop", "stream", bool),
    Option(
        "every",
        "how often to look for new files (default: 10)",
        "stream",
        float,
        "SECONDS",
        default=10.0,
    ),
    Option("max-files", "the most files in one batch", "stream", int, "N"),
]

_FILES = [
    Option("output", "where the result goes", f"{_LIMITS} assign add compare", metavar="PATH"),
    Option(
        "format",
        "the format of the labels (default: parquet)",
        f"{_FIT} assign add",
        choices=("parquet", "csv", "xlsx", "delta", "geoparquet", "geojson", "gpkg"),
        default="parquet",
    ),
    Option(
        "partition-by-cluster",
        "write the Parquet labels in a folder for each cluster, labels/cluster=N/",
        f"{_FIT} assign add",
        bool,
        details="See [shards](groups.md#shards).",
    ),
    Option(
        "with-distance",
        "add a column `distance` to the labels, from each row to its centre",
        f"{_FIT} assign add",
        bool,
        spark=(SparkParam("distanceCol", str, help="a column for the distance to the centre"),),
    ),
    Option(
        "name-by",
        "the column by which the report and messages call a row (default: its id)",
        f"{_FIT} assign add",
        metavar="COL",
    ),
    Option(
        "tiles",
        "the address of the tiles that the report's viewer may switch on, with {z}, {x} and {y}, "
        "or none (default: OpenStreetMap's)",
        f"{_FIT} assign add solve stream",
        metavar="URL",
        details="See [the background map](report.md#the-background-map).",
    ),
    Option(
        "tiles-attribution",
        "the credit that the report shows for those tiles",
        f"{_FIT} assign add solve stream",
        metavar="TEXT",
    ),
    Option(
        "overwrite",
        "replace an earlier result of capclust",
        f"{_FIT} assign add compare coreset solve",
        bool,
        details="See [faults](cluster.md#faults).",
    ),
    Option(
        "bad-rows",
        "whether a row with a null or invalid value is an error, or is kept with no cluster",
        _ANY_INPUT,
        choices=("error", "skip"),
        default="error",
        spark=(SparkParam("badRows", str, "error"),),
        details="The default is `error`. NaN and infinity are invalid too.",
    ),
    Option(
        "encoding",
        "the encoding of a CSV input or a shapefile, such as cp1252 (default: detected)",
        _ANY_INPUT,
        metavar="NAME",
    ),
    Option(
        "delimiter",
        "the delimiter of a CSV input, such as ; or tab (default: detected)",
        _ANY_INPUT,
        metavar="CHAR",
    ),
    Option(
        "decimal",
        "the decimal mark of a CSV input or a sheet (default: detected)",
        _ANY_INPUT,
        metavar="CHAR",
    ),
    Option(
        "header-row",
        "the line of a CSV input or a sheet that holds the column names (default: detected)",
        _ANY_INPUT,
        int,
        "LINE",
    ),
    Option(
        "sheet",
        "the sheet of a workbook (default: the only one that fits)",
        _ANY_INPUT,
        metavar="NAME",
    ),
    Option("layer", "the layer of a GIS file that has several", _ANY_INPUT, metavar="NAME"),
    Option(
        "crs",
        "the coordinate system of the geometry or the features, such as EPSG:27700",
        f"{_FIT} assign add coreset",
        metavar="CODE",
    ),
]

_RUNNING = [
    Option(
        "engine",
        "where the passes run; auto needs no Java for local files and object stores, and uses "
        "Spark for other paths and for `stream` if it is installed",
        f"{_ANY_INPUT} solve compare",
        choices=("auto", "spark", "local"),
        default="auto",
        details="`auto` also takes Spark for `table:NAME`, and "
        "[in some cases](lakes.md#object-stores) for object stores. The scripts in `jobs/` always "
        "use Spark.",
    ),
    Option(
        "config",
        "a file that has options as keys, such as max-size = 500; flags win over it",
        f"{_ANY_INPUT} solve",
        metavar="FILE.toml",
        details="There is [an example](../conf/territories.toml). "
        "`--no-medoids` and the like turn off its switches. "
        "Keys of other commands get a warning.",
    ),
    Option(
        "check",
        "exit with status 3 if the labels break a limit; the result is written all the same",
        "evaluate assign add",
        bool,
    ),
    Option("quiet", "print only warnings and errors", f"{_ANY_INPUT} solve compare warm", bool),
]

# These are the sections of the reference, in the order of `--help`.
SECTIONS = {
    "Columns": _COLUMNS,
    "Sizes": _SIZES,
    "Cost and search": SETTINGS,
    "Centres and neighbours": _CENTERS,
    "Streams": _STREAMS,
    "Files": _FILES,
    "Running a command": _RUNNING,
}
OPTIONS = {option.name: option for section in SECTIONS.values() for option in section}


def collect_settings(look_up: Callable[[Option], Any]) -> dict[str, Any]:
    """Return the settings for which an interface has a value, as arguments for `Problem`."""
    values = {option.key: look_up(option) for option in SETTINGS}
    return {key: value for key, value in values.items() if value is not None}


def spell_for_spark(key: str) -> str:
    """Return the name of an option's first parameter in Spark ML, or its key if it has none."""
    option = OPTIONS.get(as_option("exact" if key == "approximate" else key))
    if option is None or not option.spark:
        return key
    return option.spark[0].name + "=False" * (key == "approximate")
