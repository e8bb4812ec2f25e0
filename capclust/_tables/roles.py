"""Which columns play which role, and what the column of labels is called."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from capclust._problem.rows import MORE_DEMAND
from capclust._support.errors import InputError
from capclust._support.names import find_column, words_of
from capclust._support.progress import log

# Booleans and nested numbers are features only on request.
NUMBER, ON_REQUEST, VECTOR, OTHER = "number", "on request", "vector", "other"
LABEL, LABEL_NAME = "cluster", "cluster_name"
# The roles of a plan's further columns, besides those of its demands.
PREVIOUS_ROLE, PINNED_ROLE, STRATUM_ROLE = "previous", "pinned", "stratum"
# Words in the names of coordinates.
LATITUDE, LONGITUDE = {"lat", "latitude"}, {"lon", "lng", "long", "longitude"}
_NORTH, _EAST = LATITUDE | {"y", "northing"}, LONGITUDE | {"x", "easting"}


@dataclass(frozen=True)
class Roles:
    """Column names. No `features` means every numeric column that has no other role."""

    features: tuple[str, ...] | None = None
    weight: str | None = None
    demand: str | None = None
    id: str | None = None
    op: str | None = None

    @property
    def in_model(self) -> tuple[tuple[str, ...], str | None, str | None]:
        """The names that a model remembers: its features, weight and demand."""
        return self.features or (), self.weight, self.demand

    @property
    def demands(self) -> tuple[str, ...]:
        """Empty if rows are only counted."""
        more = (name for role, name in self.others.items() if role.startswith(MORE_DEMAND))
        return tuple(name for name in (self.demand or self.weight, *more) if name)

    @property
    def others(self) -> dict[str, str]:
        """The further columns of a plan, by role."""
        return {}

    @property
    def numbers(self) -> list[str]:
        """The columns that hold numbers, but for the features."""
        others = (name for role, name in self.others.items() if role != STRATUM_ROLE)
        return [name for name in (self.weight, self.demand, *others) if name is not None]

    @property
    def is_keyed(self) -> bool:
        """Whether the id takes the place of features."""
        return False

    def resolve(self, kinds: Mapping[str, str], metric: str = "euclidean") -> "Roles":
        """The same roles under the input's own spelling, given the kind of each of its columns."""
        names = list(kinds)
        weight, demand, id_, op = (
            None if name is None else find_column(name, names)
            for name in (self.weight, self.demand, self.id, self.op)
        )
        others = [find_column(name, names) for name in self.others.values()]
        if self.features is None:
            features = _default_features(
                {
                    n: kind
                    for n, kind in kinds.items()
                    if n not in (weight, demand, id_, op, *others)
                }
            )
            log.info("Features: %s", ", ".join(features))
        else:
            features = tuple(find_column(name, names) for name in self.features)
        if not features and not self.is_keyed:
            raise InputError("No features were named. Give at least one column.")
        if len(set(features)) < len(features):
            raise InputError(f"A feature is named twice in {list(features)}. Name each once.")
        lone_vector = len(features) == 1 and kinds[features[0]] == VECTOR
        for name in (*(() if lone_vector else features), *self.numbers):
            if kinds[name := find_column(name, names)] not in (NUMBER, ON_REQUEST):
                raise InputError(
                    f"Column {name!r} is not numeric. Features are numeric columns or one array or "
                    "vector column; weights and demands are numeric. Cast it, or leave it out."
                )
        if metric == "haversine":
            warn_if_swapped(features)
        return replace(self, features=features, weight=weight, demand=demand, id=id_, op=op)


@dataclass(frozen=True)
class PlanRoles(Roles):
    """With the columns that only a plan has. A sketch's state stores plain `Roles`."""

    more_demands: tuple[str, ...] = ()
    previous: str | None = None
    pinned: str | None = None
    stratify: str | None = None
    keyed: bool = False

    @classmethod
    def of(cls, roles: Roles, others: Mapping[str, str]) -> "PlanRoles":
        more = tuple(name for role, name in others.items() if role.startswith(MORE_DEMAND))
        homes = others.get(PREVIOUS_ROLE), others.get(PINNED_ROLE), others.get(STRATUM_ROLE)
        plain = roles.features, roles.weight, roles.demand, roles.id, roles.op
        return cls(*plain, more, *homes, keyed=roles.is_keyed)

    @property
    def others(self) -> dict[str, str]:
        more = {f"{MORE_DEMAND}{j}": name for j, name in enumerate(self.more_demands, 1)}
        named = {
            PREVIOUS_ROLE: self.previous,
            PINNED_ROLE: self.pinned,
            STRATUM_ROLE: self.stratify,
        }
        return more | {role: name for role, name in named.items() if name}

    @property
    def is_keyed(self) -> bool:
        return self.keyed

    def resolve(self, kinds: Mapping[str, str], metric: str = "euclidean") -> "Roles":
        plain = super().resolve(kinds, metric)
        others = {role: find_column(name, list(kinds)) for role, name in self.others.items()}
        resolved = PlanRoles.of(plain, others)
        if len(set(resolved.demands)) < len(resolved.demands):
            raise InputError(
                f"A demand is named twice in {list(resolved.demands)}. Name each once."
            )
        return resolved


def column_paths(
    fields: Iterable[Any],
    describe: Callable[[Any], tuple[str, Iterable[Any]]],
    above: tuple[str, ...] = (),
) -> dict[str, tuple[tuple[str, ...], str]]:
    """Each column's path and kind, by name. A field of a struct is named as in `place.lat`.

    `describe(field)` gives its kind and the fields inside it.
    """
    paths, nested = {}, dict[str, Any]()
    for field in fields:
        path, (kind, inside) = (*above, field.name), describe(field)
        paths[".".join(path)] = path, ON_REQUEST if above and kind == NUMBER else kind
        nested |= column_paths(inside, describe, path)
    return paths | {name: found for name, found in nested.items() if name not in paths}


def is_bookkeeping(name: str) -> bool:
    """Such a column is a feature only if the user names it."""
    return name.lower() == LABEL or name.startswith("_")


def _default_features(kinds: Mapping[str, str]) -> tuple[str, ...]:
    numbers = tuple(n for n, kind in kinds.items() if kind == NUMBER and not is_bookkeeping(n))
    vectors = tuple(name for name, kind in kinds.items() if kind == VECTOR)
    if numbers and vectors:
        log.warning(
            "Not using the array column %r. Name it in --features to cluster on it.", vectors[0]
        )
    if numbers or len(vectors) == 1:
        return numbers or vectors
    raise InputError(
        f"No numeric column was found among {list(kinds)[:20]}. Name the features with --features."
    )


def is_north_first(features: Sequence[str]) -> bool | None:
    """Whether two features are named like y and x, or like x and y; None if like neither."""
    if len(features) != 2:
        return None
    first, second = map(words_of, features)
    as_yx, as_xy = first & _NORTH or second & _EAST, first & _EAST or second & _NORTH
    return None if bool(as_yx) == bool(as_xy) else bool(as_yx)


def warn_if_swapped(features: Sequence[str]) -> None:
    if is_north_first(features) is False:
        log.warning(
            "Haversine takes latitude first, but the features look swapped: "
            "%s, %s. Use --features %s,%s, or put the columns in that order.",
            *features,
            *reversed(features),
        )


def renamed_labels(names: list[str], with_names: bool = False) -> dict[str, str]:
    """New names for the input's own `cluster` columns, which make way for ours."""
    renamed: dict[str, str] = {}
    for name in names:
        if name.lower() in (LABEL, LABEL_NAME)[: 1 + with_names]:
            renamed[name] = spare_name(name, [*names, *renamed.values()])
            log.warning("The input's column %r is kept as %r", name, renamed[name])
    return renamed


def spare_name(name: str, taken: list[str]) -> str:
    """A column name like `name` that is not yet taken, in any letter case."""
    folded = {other.lower() for other in taken}
    while name.lower() in folded:
        name += "_input"
    return name
