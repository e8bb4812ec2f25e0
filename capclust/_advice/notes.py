"""These notes point out effects that the user may not expect."""

from collections.abc import Sequence

import numpy as np

from capclust._support.arrays import Array
from capclust._support.option_names import spell_option
from capclust._support.progress import Progress

SHOWN_CLUSTERS = 5


def note_weightless_rows(count: int, progress: Progress) -> None:
    progress.note(
        f"{count:,} {'row has' if count == 1 else 'rows have'} weight 0, and a size that counts. "
        "The distance of such a row costs nothing, so it gets the nearest room that the other "
        "rows leave, which may be far away. Give it a weight if its distance matters."
    )


def note_missing_move_cost(progress: Progress) -> None:
    previous, move_cost = spell_option("previous"), spell_option("move_cost")
    progress.note(
        f"Nothing keeps rows in the clusters of {previous}, since there is no {move_cost}. "
        "They only guide the start and count the moves. Give a cost for a move, or 0 if that "
        "is meant."
    )


def note_numbers_among_sites(option: str, progress: Progress) -> None:
    progress.note(
        f"{spell_option(option)} has numbers, and numbers do not name sites: a cluster may change "
        "its site and take its rows along, which counts as no move and breaks no pin. To hold rows "
        "to their sites, give the sites' names, as in the column cluster_name."
    )


def note_changed_k(before: int, k: int, follows_sites: bool, progress: Progress) -> None:
    if k > before:
        change = "The former ones keep their numbers."
    elif follows_sites:
        change = f"A site keeps its number if that is below {k:,}."
    else:
        change = "Those with the highest numbers were closed, and the others keep theirs."
    progress.note(f"There were {before:,} clusters, and now there are {k:,}. {change}")


def note_closed_clusters(count: int, progress: Progress) -> None:
    progress.note(
        f"{count:,} {'row was' if count == 1 else 'rows were'} in a cluster that is not among "
        "these. Such rows count as moved."
    )


def note_displaced_rows(count: int, k: int, progress: Progress) -> None:
    progress.note(
        f"{count:,} of the values in {spell_option('previous')} name none of the {k:,} "
        f"clusters, which are numbered from 0 to {k - 1}. Those rows count as moved."
    )


def note_given_labels(rows: Array, breaks_default_limits: bool, progress: Progress) -> None:
    """Point out what may surprise in an evaluation, given the `rows` (k,) of each cluster."""
    if len(empty := np.flatnonzero(rows == 0)):
        subject = f"cluster {empty[0]}" + f" and {len(empty) - 1:,} more" * (len(empty) > 1)
        progress.note(
            f"No row has the label of {subject}. Clusters are numbered from 0, and an empty one "
            "counts against its limits like any other."
        )
    if breaks_default_limits:
        progress.note(
            "No size limits were given, so the sizes are judged as equal ones, as a fit would make "
            "them. To leave them unconstrained, give a minimum size of 0."
        )


def note_time_limit(seconds: float, progress: Progress) -> None:
    progress.note(
        f"The search was stopped by the time limit of {seconds:g} s. A longer one may cost less, "
        "and another run may give other clusters."
    )


def note_centers_outside(outside: Sequence[str], given: int, progress: Progress) -> None:
    """Say that the clusters with the names in `outside` do not hold their own centres."""
    count = len(outside)
    subject = "lies outside its own cluster" if count == 1 else "lie outside their own clusters"
    listing = ", ".join(outside[:SHOWN_CLUSTERS]) + " and more" * (count > SHOWN_CLUSTERS)
    progress.note(
        f"{count:,} of the {given:,} given centres {subject}, since the limits push the borders "
        f"past them: {listing}. To prevent that, use {spell_option('centers_inside')}."
    )
