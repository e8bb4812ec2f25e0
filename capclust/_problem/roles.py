"""`Roles` says which column of the input plays which part in the problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from capclust._support.names import find_matches, split_names

# These are the roles of the side columns. Stored models use them as keys.
PREVIOUS_ROLE, PINNED_ROLE, STRATUM_ROLE, LABEL_ROLE = "previous", "pinned", "stratum", "label"
TOGETHER_ROLE = "together"
# New rows may lack these columns of a stored model, and are then free.
OPTIONAL_ROLES = PREVIOUS_ROLE, PINNED_ROLE, TOGETHER_ROLE
# The role of each demand after the first is this prefix and a number from 1.
MORE_DEMAND = "demand_"
# That of each group column is this prefix and a number from 0.
GROUP_ROLE = "group_"


@dataclass(frozen=True)
class Roles:
    """The names of the input's columns.

    Attributes:
        features: None means every numeric column that has no other role.
        op: The column that tells inserts from deletes, for a sketch.
        label: The column of labels that are to be evaluated.
        is_keyed: Whether the id takes the place of the features, as it does with travel costs.
        named: The roles whose columns are known to hold the names of clusters.
        is_previous_joined: Whether `previous` is no column of the input, but was joined to it from
            the labels of an earlier result.
        groups: The columns whose values divide the rows into groups, each with its own clusters.
        together: The column whose equal values keep rows in one cluster.
        row_name: The column by which the report and messages call a row.
    """

    features: tuple[str, ...] | None = None
    weight: str | None = None
    demand: str | None = None
    id: str | None = None
    op: str | None = None
    more_demands: tuple[str, ...] = ()
    previous: str | None = None
    pinned: str | None = None
    stratum: str | None = None
    label: str | None = None
    is_keyed: bool = False
    named: tuple[str, ...] = ()
    is_previous_joined: bool = False
    groups: tuple[str, ...] = ()
    together: str | None = None
    row_name: str | None = None

    @property
    def demands(self) -> tuple[str, ...]:
        """The columns of all demands. There are none if rows are only counted."""
        return tuple(name for name in (self.demand or self.weight, *self.more_demands) if name)

    @property
    def side_columns(self) -> dict[str, str]:
        """The columns that fill `Rows.side`, by role."""
        more = {f"{MORE_DEMAND}{j}": name for j, name in enumerate(self.more_demands, 1)}
        roles = PREVIOUS_ROLE, PINNED_ROLE, STRATUM_ROLE, LABEL_ROLE, TOGETHER_ROLE
        return more | {role: name for role in roles if (name := getattr(self, role))}

    @property
    def group_columns(self) -> dict[str, str]:
        """The columns that fill `Rows.group`, by role."""
        return {f"{GROUP_ROLE}{j}": name for j, name in enumerate(self.groups)}

    @property
    def others(self) -> list[str]:
        """The columns that have a role, but need not hold numbers."""
        names = self.id, self.op, self.row_name, *self.side_columns.values(), *self.groups
        return [name for name in names if name]

    @property
    def numbers(self) -> list[str]:
        """The columns that must hold numbers, apart from the features."""
        return [name for name in (self.weight, self.demand, *self.more_demands) if name is not None]

    @property
    def cluster_columns(self) -> dict[str, str]:
        """The columns that hold the numbers or the names of clusters, by role."""
        roles = LABEL_ROLE, PINNED_ROLE, PREVIOUS_ROLE
        return {role: name for role in roles if (name := getattr(self, role))}

    def split_demands(self) -> "Roles":
        """Return the roles with the demand read as a list of columns, if it has commas."""
        names = split_names(self.demand or "")
        return replace(self, demand=names[0], more_demands=tuple(names[1:])) if names[1:] else self

    def with_side_columns(self, columns: Mapping[str, str]) -> "Roles":
        """Return these roles with other side columns, given as `side_columns` lists them."""
        more = tuple(name for role, name in columns.items() if role.startswith(MORE_DEMAND))
        return replace(
            self,
            more_demands=more,
            previous=columns.get(PREVIOUS_ROLE),
            pinned=columns.get(PINNED_ROLE),
            stratum=columns.get(STRATUM_ROLE),
            label=columns.get(LABEL_ROLE),
            together=columns.get(TOGETHER_ROLE),
        )

    def rename_columns(self, renamed: Mapping[str, str]) -> "Roles":
        """Return these roles for a table in which some top-level columns have new names.

        This covers the features, the id, the weight and the demands.
        """

        def rename(name: str) -> str:
            top, dot, field = name.partition(".")
            found = find_matches(top, renamed)
            return f"{renamed[found[0]]}{dot}{field}" if found else name

        return replace(
            self,
            features=self.features and tuple(map(rename, self.features)),
            id=self.id and rename(self.id),
            weight=self.weight and rename(self.weight),
            demand=self.demand and rename(self.demand),
            more_demands=tuple(map(rename, self.more_demands)),
        )

    def for_model(self) -> "Roles":
        """Return the roles that a model remembers, in order to read other rows."""
        return replace(
            self,
            features=self.features or (),
            id=None,
            op=None,
            row_name=None,
            label=None,
            previous=None if self.is_previous_joined else self.previous,
            is_keyed=False,
            named=tuple(role for role in self.named if role != LABEL_ROLE),
            is_previous_joined=False,
        )
