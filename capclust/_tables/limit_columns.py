"""This module recognises the columns that hold size limits in a table of centres or sites."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from capclust._support.errors import InputError

MINIMUM, MAXIMUM = "min_size", "max_size"
# How a header may begin, in the order of preference. A demand's name may follow.
_SIZE_WORDS = {
    MINIMUM: ("minsize", "minimumsize", "sizemin"),
    MAXIMUM: ("maxsize", "maximumsize", "sizemax"),
}
# These also begin headers that are no limit, such as `capacity_used` or `max_speed`.
_OTHER_WORDS = {
    MINIMUM: ("mincapacity", "minimumcapacity", "minimum", "min"),
    MAXIMUM: ("capacity", "maxcapacity", "maximumcapacity", "maximum", "max"),
}


class Limit(NamedTuple):
    """The minimum or the maximum of the demand with this number."""

    side: str
    demand: int


def simplify_name(name: str) -> str:
    """Return a name without case, spaces or punctuation, so that `Max Size` equals `max_size`."""
    return re.sub(r"[\W_]", "", name.casefold())


def find_limit_columns(header: Sequence[str], demands: Sequence[str]) -> dict[Limit, str]:
    """Return the column for each limit that the table has.

    `demands` is empty if rows are only counted. Of two columns for one limit, the one that names
    its demand is taken, or else the one that is spelled more like `max_size`.

    Raises:
        InputError: A column is plainly a size limit, but for none of the demands.
    """
    found, recognised = dict[Limit, str](), set[str]()
    for side in (MINIMUM, MAXIMUM):
        words = _SIZE_WORDS[side] + _OTHER_WORDS[side]
        for number, demand in enumerate(demands or ["rows"]):
            own = simplify_name(demand)
            spellings = [f"{side}_{demand}", *(word + own for word in words)]
            spellings += [own + word for word in words]
            if number == 0:
                spellings += [side, *words]
            columns = _match_spellings(spellings, header)
            recognised.update(columns)
            # Demands such as `a+` and `a-` differ only in their punctuation.
            if columns := [name for name in columns if name not in found.values()]:
                found[Limit(side, number)] = columns[0]
    for name in header:
        if name not in recognised:
            _refuse_unknown_demand(name, demands)
    return found


def _match_spellings(spellings: Sequence[str], header: Sequence[str]) -> list[str]:
    """Return the columns that match any spelling, in the order of the spellings."""
    columns = []
    for spelling in spellings:
        alike = [name for name in header if simplify_name(name) == simplify_name(spelling)]
        columns += sorted(alike, key=lambda name: name.casefold() != spelling.casefold())
    return columns


def _refuse_unknown_demand(column: str, demands: Sequence[str]) -> None:
    for side, words in _SIZE_WORDS.items():
        if not simplify_name(column).startswith(words):
            continue
        if not demands:
            raise InputError(
                f"Column {column!r} is a limit on some demand, but this run only counts rows. "
                f"Name that demand in --demand, or call the column {side}."
            )
        raise InputError(
            f"Column {column!r} is a limit on none of the demands, which are "
            f"{', '.join(demands)}. Call it {' or '.join(f'{side}_{one}' for one in demands)}, "
            "or remove it."
        )
