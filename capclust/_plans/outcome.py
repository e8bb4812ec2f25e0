"""What a plan comes to. This imports no solver, so that plain runs need not wait for one."""

from dataclasses import dataclass

import numpy as np

from capclust._plans.audit import Audit
from capclust._plans.passes import PlanRule, PriceRule
from capclust._problem.model import Model
from capclust._problem.quotas import Quotas
from capclust._problem.rows import Rows
from capclust._support.arrays import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """`rows` are all or a sample, in the input's units, and each stands for `counts` rows.

    Rows that were held have `labels`.
    """

    model: Model
    quotas: Quotas
    audit: Audit
    bound: float
    rule: PlanRule
    rows: Rows
    counts: Array
    labels: Array | None = None


def rule_of(model: Model) -> PlanRule:
    """The price rule of a stored plan."""
    assert model.scheme is not None
    scheme = model.scheme
    return PlanRule(PriceRule(model.tariff, np.pad(scheme.prices, ((0, 1), (0, 0))), scheme.codes))
