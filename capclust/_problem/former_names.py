"""People pickle fitted estimators, and a pickle names the module of every class in it."""

import sys
from types import ModuleType

from capclust._problem import limits, metric, model
from capclust._problem.costs import Costs
from capclust._problem.pricing import Pricing


def register() -> None:
    """Let the pickles of the first release find what they name."""
    pricing = ModuleType("capclust._pricing")
    vars(pricing)["Pricing"] = lambda space, centers, prices: Pricing(Costs(space, centers), prices)
    former = {"_limits": limits, "_metric": metric, "_model": model, "_pricing": pricing}
    for name, module in former.items():
        sys.modules.setdefault(f"capclust.{name}", module)
