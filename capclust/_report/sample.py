"""This module finds the rows that a picture shows, with the labels that the run gave them."""

from typing import NamedTuple

import numpy as np

from capclust._pipeline import Result
from capclust._problem.options import PRECOMPUTED
from capclust._problem.rows import Rows
from capclust._support.arrays import Array

# A picture shows at most this many rows, and keeps at most that many numbers.
SHOWN_POINTS, SHOWN_VALUES = 20_000, 1 << 22


class LabelledSample(NamedTuple):
    """Each row stands for `counts` rows of the input. An unserved one has the label −1."""

    rows: Rows
    labels: Array
    counts: Array


def label_sample(result: Result) -> LabelledSample:
    """Return some rows, labelled by the very rule that labels the input.

    They are true rows. Those of a coreset carry the weight of others, and so get other labels.
    """
    if result.model.space.metric == PRECOMPUTED:
        none = np.empty(0)
        return LabelledSample(Rows(np.empty((0, 1)), none, none), none.astype(np.intp), none)
    rows, counts, clustering = result.dataset.rows, result.dataset.counts, result.clustering
    some = choose_shown(*rows.x.shape)
    held = clustering.labels
    labels = clustering.labeller.label(rows[some]) if held is None else held[some]
    return LabelledSample(rows[some], labels, counts[some] * some.step)


def choose_shown(rows: int, width: int) -> slice:
    """Return which of so many rows to keep for a picture."""
    return slice(None, None, -(-rows // min(SHOWN_POINTS, SHOWN_VALUES // width)) or 1)
