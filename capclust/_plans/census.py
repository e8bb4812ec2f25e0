"""What the limits of a plan need to know of all rows."""

from typing import NamedTuple

import numpy as np

from capclust._coreset.build import SCALE_BITS
from capclust._engine.tally import Summary
from capclust._problem.limits import Totals
from capclust._problem.quotas import Resources
from capclust._support.arrays import Array, round_bits
from capclust._support.errors import InputError

MOST_CATEGORIES = 1000
# Fractional totals keep this many bits, which hides the noise of summing in another order.
TOTAL_BITS = 44


class Census(NamedTuple):
    """Rows are pinned to clusters below `pinned`. `scale` standardizes the features."""

    resources: Resources
    pinned: int
    scale: Array | None

    @classmethod
    def of(cls, found: Summary, rows: int, weight: float, demands: list[str]) -> "Census":
        """From the tallies of a `CensusPass`, and the names of the demands."""
        sums, fractions = found["demands"].totals.reshape(2, -1)
        least, most = found["least"].rank[:-1].reshape(2, -1) * [[1], [-1]]
        sums = np.where(
            least == most, rows * least, np.where(fractions, round_bits(sums, TOTAL_BITS), sums)
        )
        totals = tuple(
            Totals(rows, weight, total, low, high, not fractional)
            for total, low, high, fractional in np.transpose(
                [sums, least, most, fractions]
            ).tolist()
        )
        codes, counts, names = np.zeros(0), np.zeros(0), list[str]()
        if (strata := found.get("strata")) is not None:
            if len(strata) > MOST_CATEGORIES:
                raise InputError(
                    f"The strata have {len(strata):,} categories, and {MOST_CATEGORIES:,} are "
                    "supported. Merge some, or cut a quantity into bands."
                )
            codes, counts = strata.keys.astype(float), strata.sums[:, 0]
            texts = (bytes(name).rstrip(b"\0") for name in strata.sample.astype(np.uint8))
            names = [text.decode(errors="ignore") or "null" for text in texts]
        scale = None
        if "moments" in found:
            mean, mean_square = found["moments"].totals.reshape(2, -1) / rows
            variance = mean_square - mean**2
            scale = round_bits(np.sqrt(np.where(variance > 0, variance, 1.0)), SCALE_BITS)
        resources = Resources(totals, codes, counts, (*demands, *names))
        return cls(resources, int(-found["least"].rank[-1]) + 1, scale)
