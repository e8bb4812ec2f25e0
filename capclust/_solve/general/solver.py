"""This is the general solver.

It finds centres on a sample, and whole labels for rows that it holds.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from capclust._problem.bounds import Bounds
from capclust._problem.cost_model import CostModel
from capclust._problem.infeasibility import SearchError
from capclust._problem.items import Items
from capclust._problem.rows import NONE
from capclust._solve.flow import Flow
from capclust._solve.general import infeasibility
from capclust._solve.general.assignment import AssignmentProblem
from capclust._solve.general.branching import choose_sites_exactly
from capclust._solve.general.choices import LEAST_SAMPLE, build_center_choice, draw_samples
from capclust._solve.general.flows import is_flow
from capclust._solve.general.free import FreeCenters, solve_without_conditions
from capclust._solve.general.instance import CenterChoice, Instance, Proposal, Trial
from capclust._solve.general.joint import JointSearch
from capclust._solve.general.last_assignment import solve_last_relaxation
from capclust._solve.general.relaxation import FINE, ROUGH, Relaxation, relax
from capclust._solve.general.rounding import (
    MOST_ARCS,
    IntegerSolution,
    evaluate_flow,
    round_relaxation,
)
from capclust._solve.general.search import (
    PlainStart,
    concatenate_items,
    descend,
    reaches_all,
    search_centers,
)
from capclust._solve.general.site_regions import (
    MOST_PER_CLUSTER,
    MOST_ROWS,
    reoptimize_sites_by_region,
)
from capclust._solve.general.site_sets import MOST_SITES, propose_site_sets
from capclust._solve.general.sites import Sites
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError
from capclust._support.progress import Progress
from capclust._support.threads import run_interruptibly
from capclust._support.watch import is_out_of_time, must_give_up

R = TypeVar("R")

# After their search, free centres have so many rounds on a larger sample.
LARGER_ROUNDS = 4
# Plain centres stand if, after so many rounds, the conditions change their cost by this share or
# less.
PLAIN_ROUNDS, NEARLY_PLAIN = 2, 0.005
# Rows that the centres fail to reach join the sample up to so many times.
MOST_SEARCHES = 12
# The `radius_margin` of the first search on a sample, and of those after the limits have failed.
RADIUS_MARGINS = 0.02, 0.07, 0.15
# So many rival sets of sites get the full effort, if they came within this share with little.
FINALISTS, FINALIST_MARGIN = 2, 0.003
# The restarts of a stalled repair grow with the effort. Their number is its `site_sets` divided by
# SETS_PER_RESTART, but no more than MOST_RESTARTS.
SETS_PER_RESTART, MOST_RESTARTS = 12, 10
# Free centres are annealed with the labels if a cluster has so few rows, or if the limits add this
# share to the cost.
FEW_PER_CLUSTER, JOINT_GAIN = 15, 0.03
# Up to so many items, centres and whole labels take turns, so many times.
FEW_ITEMS, TURNS = 20_000, 4


class Placement(NamedTuple):
    """Centres, and prices to start from. `rivals` are other sets of sites that came near."""

    choice: CenterChoice
    locations: Array
    prices: Array
    rivals: tuple[Proposal, ...] = ()

    @property
    def bounds(self) -> Bounds:
        """The limits of the clusters at these locations."""
        return self.choice.get_bounds(self.locations)

    def build_assignment(self, instance: Instance, soft_radius: bool = False) -> AssignmentProblem:
        return instance.build_assignment(self.choice, self.locations, soft_radius)

    def build_cost_model(self, instance: Instance) -> CostModel:
        cost_model = instance.build_cost_model(self.choice.get_centers(self.locations))
        return replace(cost_model, cluster_of_site=self.choice.map_sites(self.locations))

    def is_certain(self, instance: Instance) -> bool:
        """Return whether what is impossible at these centres is so at all others."""
        choice = self.choice
        if instance.k == choice.locked:
            return True
        if (
            isinstance(choice, Sites)
            and instance.k == len(choice.places)
            and not instance.items.has_numbered_clusters
        ):
            return choice.by_site or len(choice.bounds.low) == 1
        may_forbid = instance.build_cost_model(choice.get_centers(self.locations)).may_forbid
        return not may_forbid and not (isinstance(choice, Sites) and choice.by_site)


class GeneralSolution(NamedTuple):
    placement: Placement
    flow: Flow


def search_and_finish(
    instance: Instance, finish: Callable[[Placement], R], progress: Progress | None = None
) -> R:
    """Find centres, and `finish` with them on all rows. Search again if rows are out of reach."""
    infeasibility.check_distant_rows(instance, instance.items)
    choice = run_interruptibly(lambda: build_center_choice(instance))
    plain = None
    if isinstance(choice, FreeCenters) and _may_start_plain(instance, choice):
        with progress.stage("solve") if progress else nullcontext():
            choice, plain = run_interruptibly(partial(_start_from_plain, instance, choice))
        if _is_hardly_changed(plain):
            try:
                return finish(Placement(choice, plain.trial.locations, plain.trial.relaxed.prices))
            except InfeasibleError as error:
                if error.proven:  # otherwise the full search may yet succeed
                    raise
    samples = draw_samples(instance, choice)
    if isinstance(choice, Sites) and _needs_proposals(instance, choice):
        sample, k = instance.with_sample(samples[0]), instance.k
        proposals = run_interruptibly(partial(propose_site_sets, sample, choice, k, k))
        instance = replace(instance, proposals=tuple(proposals))

    # Where rows may stay out, a smaller radius would only leave out more of them.
    has_radius = (
        instance.problem.max_distance is not None and instance.problem.unserved_cost is None
    )
    has_seen_all = samples[0] is instance.items and not instance.is_sample
    may_retry = has_radius and not has_seen_all and instance.k > choice.locked
    has_limits = instance.problem.k is not None or not instance.problem.bounds.is_empty
    radius_margins = list(RADIUS_MARGINS) if may_retry and has_limits else [0.0]
    if samples[-1] is instance.items and not instance.is_sample:  # the last rounds see all rows
        radius_margins[0] = 0.0

    def search_samples(start: Array | None) -> Trial:
        first, *larger = map(
            replace(instance, radius_margin=radius_margins[0]).with_sample, samples
        )
        trial = search_centers(first, choice, start, plain)
        for other in larger:
            trial = descend(other, choice, trial.locations, trial.relaxed.prices, LARGER_ROUNDS)[0]
            # The noise of the small sample may have led away from better centres.
            is_comparable = other.items is instance.items and start is None
            if plain is not None and is_comparable and plain.trial.merit < trial.merit:
                locations, relaxed, _ = plain.trial
                trial = descend(other, choice, locations, relaxed.prices, LARGER_ROUNDS)[0]
        return trial

    trial: Trial | None = None
    for searches_left in reversed(range(MOST_SEARCHES)):
        start = None if trial is None else trial.locations
        with progress.stage("solve") if progress else nullcontext():
            trial = run_interruptibly(partial(search_samples, start))
        rivals = [one for one in instance.proposals if len(one.locations) == instance.k]
        placement = Placement(choice, trial.locations, trial.relaxed.prices, tuple(rivals))
        try:
            return finish(placement)
        except infeasibility.OutOfReachError as error:
            # Another search helps only with rows that the last one has not seen.
            is_hopeless = start is not None and _leaves_rows_out_of_reach(
                instance.with_sample(samples[0]), placement
            )
            is_late = start is not None and must_give_up()
            if error.proven or has_seen_all or is_hopeless or is_late or not searches_left:
                raise
            assert error.witnesses is not None
            samples = [concatenate_items(sample, error.witnesses) for sample in samples]
            infeasibility.check_distant_rows(
                instance, concatenate_items(error.witnesses, samples[0])
            )
        except InfeasibleError as error:
            if error.proven or len(radius_margins) == 1 or not searches_left or must_give_up():
                raise
            del radius_margins[0]
    raise AssertionError("The last search returns, or raises.")


def _needs_proposals(instance: Instance, sites: Sites) -> bool:
    """Return whether the best sites may be far from those that would be best without limits."""
    has_choice = sites.locked < instance.k < len(sites.places) <= MOST_SITES
    has_limits_by_number = len(sites.bounds.low) > 1 and not sites.by_site
    is_known = any(len(one.locations) == instance.k for one in instance.proposals)
    has_gaps = instance.problem.max_distance is not None or infeasibility.lacks_costs(instance)
    differ = sites.kinds.any() or instance.problem.unserved_cost is not None or has_gaps
    return has_choice and differ and not (has_limits_by_number or is_known)


def _may_start_plain(instance: Instance, choice: FreeCenters) -> bool:
    is_large = len(instance.items) > LEAST_SAMPLE  # or else the full search is quick, and better
    return (
        is_large
        and instance.k > choice.locked
        and not instance.has_warm_start
        and not must_give_up()
    )


def _start_from_plain(instance: Instance, choice: FreeCenters) -> tuple[FreeCenters, PlainStart]:
    """Solve without the conditions, which is far quicker, and descend from there on all items."""
    centers, prices, cost = solve_without_conditions(instance, choice.bounds)
    choice = replace(choice, plain=centers)
    start = next(choice.make_starts(instance))
    with_radius_margin = replace(instance, radius_margin=RADIUS_MARGINS[0])
    rounds = PLAIN_ROUNDS if is_flow(instance.items, instance.resources) else 1
    trial, _ = descend(
        with_radius_margin,
        choice,
        start,
        prices if np.array_equal(start, centers) else None,
        rounds,
    )
    return choice, PlainStart(trial, cost)


def _is_hardly_changed(plain: PlainStart) -> bool:
    """Return whether the conditions matter so little that the plain search is as good as any."""
    relaxed = plain.trial.relaxed
    is_near = abs(relaxed.cost - plain.cost) <= NEARLY_PLAIN * plain.cost
    return is_near and not relaxed.shortfall and reaches_all(plain.trial)


def _leaves_rows_out_of_reach(instance: Instance, placement: Placement) -> bool:
    dual = placement.build_assignment(instance).evaluate_dual(placement.prices)
    return bool(np.isinf(dual.ranking.least).any())


def solve_all(instance: Instance) -> GeneralSolution:
    """Return centres and whole labels. The items must be all rows."""
    return search_and_finish(
        instance,
        lambda placement: run_interruptibly(lambda: _assign_whole_rows(instance, placement)),
    )


def relax_with_hard_radius(
    instance: Instance, placement: Placement, roughly: bool = False
) -> Relaxation:
    """Return the split assignment that keeps the radius. Raise if a row is out of reach."""
    relaxed = relax(
        placement.build_assignment(instance), placement.prices, ROUGH if roughly else FINE, roughly
    )
    if len(relaxed.out_of_reach):
        rows, cost_model = instance.items[relaxed.out_of_reach], relaxed.assignment.cost_model
        if isinstance(sites := placement.choice, Sites) and not instance.problem.medoids:
            _check_some_site_reaches(instance, sites, rows, cost_model)
        raise infeasibility.make_out_of_reach_error(
            instance, rows, cost_model, placement.is_certain(instance)
        )
    return relaxed


def _check_some_site_reaches(
    instance: Instance, sites: Sites, rows: Items, cost_model: CostModel
) -> None:
    """Raise a final error if any of these rows is out of reach of every site."""
    free = replace(rows, pinned=np.full(len(rows), NONE))
    is_lost = np.isinf(sites.compute_travel(free, cost_model).min(axis=1))
    if not is_lost.any():
        return
    lost, everywhere = free[np.flatnonzero(is_lost)], cost_model.with_centers(sites.places)
    if instance.problem.unserved_cost is not None:  # only their pins keep them from staying out
        lost = replace(lost, pinned=infeasibility.find_nearest_allowed(lost, everywhere)[0])
    error = infeasibility.make_out_of_reach_error(instance, lost, everywhere, proven=True)
    error.is_final = True
    raise error


def _assign_whole_rows(instance: Instance, placement: Placement) -> GeneralSolution:
    found = _try_assignment(instance, placement)
    is_proven = isinstance(found, InfeasibleError) and found.proven
    if not is_proven:
        found = _try_rivals(instance, placement, found)
    if isinstance(found, InfeasibleError) and not is_proven:
        found = _repair_jointly(instance, placement) or found
    if isinstance(sites := placement.choice, Sites) and instance.k > sites.locked and not is_proven:
        found = _improve_by_branching(instance, sites, found)
    if isinstance(found, InfeasibleError):
        raise found
    polished = _polish(instance, found)
    if polished is found:
        return found
    # One relaxation gives the new centres their prices, and also other labels to compare with.
    attempt = _try_assignment(instance, polished.placement)
    if isinstance(attempt, InfeasibleError):
        return _reprice(instance, polished)
    return _choose_better(instance, GeneralSolution(attempt.placement, polished.flow), attempt)


def _suits_joint_search(instance: Instance, choice: CenterChoice) -> bool:
    items, k = instance.items, instance.k
    is_small = len(items) <= min(MOST_PER_CLUSTER * k, MOST_ROWS) and (items.count == 1).all()
    return bool(is_small) and k > 1 and choice.locked < k and instance.room is None


def _repair_jointly(instance: Instance, placement: Placement) -> GeneralSolution | None:
    """Return a solution at other centres than these, at which whole rows did not fit.

    A repair that has stalled seldom ends well, so the next one starts from a rival set of sites.
    """
    if not _suits_joint_search(instance, placement.choice):
        return None
    others = [
        Placement(placement.choice, locations, prices)
        for locations, prices, (shortfall, _) in placement.rivals
        if not shortfall and set(locations) != set(placement.locations)
    ]
    restarts = min(instance.effort.site_sets // SETS_PER_RESTART, MOST_RESTARTS)
    for start in (placement, *others[:restarts]):
        if must_give_up():
            break
        if found := _repair_from(instance, start):
            return found
    return None


def _repair_from(instance: Instance, placement: Placement) -> GeneralSolution | None:
    """Round the relaxation at these centres, and anneal until the limits hold or that stalls."""
    assignment = placement.build_assignment(instance, soft_radius=True)
    relaxed = relax(assignment, placement.prices, ROUGH)
    if relaxed.shortfall:
        return None
    labels = relaxed.flow.round_amounts().cluster
    search = JointSearch(instance, placement.choice, placement.locations, labels)
    if not search.repair():
        return None
    moved = placement._replace(locations=search.locations)
    found = GeneralSolution(moved, Flow.from_labels(instance.items, search.labels))
    return _reprice(instance, found) if _evaluate(instance, found).fits else None


def _improve_jointly(instance: Instance, found: GeneralSolution) -> GeneralSolution:
    """Return a solution with other free centres, if the conditions add much to the cost."""
    placement, items = found.placement, instance.items
    if instance.has_warm_start or not _suits_joint_search(instance, placement.choice):
        return found
    has_few_rows = len(items) <= FEW_PER_CLUSTER * instance.k
    if not has_few_rows and not _may_gain(instance, found, JOINT_GAIN):
        return found
    search = JointSearch(instance, placement.choice, placement.locations, found.flow.cluster)
    search.improve()
    moved = placement._replace(locations=search.locations)
    return _choose_better(
        instance, found, GeneralSolution(moved, Flow.from_labels(items, search.labels))
    )


def _try_rivals(
    instance: Instance, placement: Placement, found: GeneralSolution | InfeasibleError
) -> GeneralSolution | InfeasibleError:
    """Round the rival sets of sites, with little effort, while their relaxations cost less."""
    quick = replace(instance, problem=replace(instance.problem, effort="low"))
    totals = dict[float, Placement]()
    for locations, prices, (shortfall, cost) in placement.rivals[: instance.effort.site_sets // 4]:
        least = np.inf if isinstance(found, InfeasibleError) else compute_total(instance, found)
        if shortfall or cost >= least * (1 - FINE) or must_give_up():
            break
        if least < np.inf and is_out_of_time():
            break
        if set(locations) == set(placement.locations):
            continue
        other = _try_assignment(quick, Placement(placement.choice, locations, prices))
        if not isinstance(other, InfeasibleError):
            totals[compute_total(instance, other)] = other.placement
            found = other if least == np.inf else _choose_better(instance, found, other)  # type: ignore[arg-type]
    if isinstance(found, InfeasibleError):
        return found
    for total in sorted(totals)[:FINALISTS] if instance.problem.effort != "low" else ():
        if total < compute_total(instance, found) * (1 + FINALIST_MARGIN) and not is_out_of_time():
            found = _choose_better(instance, found, _try_assignment(instance, totals[total]))
    return found


def _try_assignment(instance: Instance, placement: Placement) -> GeneralSolution | InfeasibleError:
    """Return whole labels at these centres, or else why not."""
    try:
        relaxed = relax_with_hard_radius(instance, placement)
    except infeasibility.OutOfReachError as error:
        return error
    relaxed = solve_last_relaxation(relaxed, instance.solver)
    whole = round_relaxation(relaxed, instance.effort, instance.rng)
    if whole.fits:
        return GeneralSolution(placement._replace(prices=relaxed.prices), whole.flow)
    capacities, sizes = (
        instance.build_capacities(placement.choice.get_bounds(placement.locations)),
        relaxed.assignment.compute_sizes(whole.flow),
    )
    return infeasibility.make_limits_error(
        instance, capacities, sizes, whole.proven and placement.is_certain(instance)
    )


def _reprice(instance: Instance, found: GeneralSolution) -> GeneralSolution:
    """Return the solution with the prices of its own centres, which prove its gap."""
    prices = relax(found.placement.build_assignment(instance), found.placement.prices).prices
    return GeneralSolution(found.placement._replace(prices=prices), found.flow)


def _evaluate(instance: Instance, found: GeneralSolution) -> IntegerSolution:
    return evaluate_flow(found.placement.build_assignment(instance), found.flow)


def compute_total(instance: Instance, found: GeneralSolution) -> float:
    """Return the cost of whole labels, with the opening costs of their sites."""
    placement = found.placement
    opening = placement.choice.compute_opening_cost(placement.locations)
    return placement.build_assignment(instance).compute_cost(found.flow) + opening


def _choose_better(
    instance: Instance, found: GeneralSolution, other: GeneralSolution | InfeasibleError
) -> GeneralSolution:
    """Return the cheaper feasible solution. `found` must be feasible."""
    if isinstance(other, InfeasibleError) or not _evaluate(instance, other).fits:
        return found
    return other if compute_total(instance, other) < compute_total(instance, found) else found


def _polish(instance: Instance, found: GeneralSolution) -> GeneralSolution:
    """Improve centres and labels in turn, since the best centres for split rows differ from those
    for whole ones.
    """
    choice, items = found.placement.choice, instance.items
    if len(items) > FEW_ITEMS or instance.k == choice.locked:
        return found
    if isinstance(choice, Sites) and (items.count == 1).all():
        if items.has_numbered_clusters or choice.numbers is not None or _may_gain(instance, found):
            locations, labels = reoptimize_sites_by_region(
                instance, choice, found.placement.locations, found.flow.cluster
            )
            other = GeneralSolution(
                found.placement._replace(locations=locations), Flow.from_labels(items, labels)
            )
            found = _choose_better(instance, found, other)
        return found
    found = _improve_jointly(instance, found) if isinstance(choice, FreeCenters) else found
    for turn in range(TURNS):
        assignment = found.placement.build_assignment(instance, soft_radius=True)
        moved = found.placement._replace(
            locations=choice.recenter(found.placement.locations, assignment, found.flow)
        )
        before, found = found, _choose_better(instance, found, GeneralSolution(moved, found.flow))
        if found is before or turn == TURNS - 1 or is_out_of_time():
            break
        before, found = (
            found,
            _choose_better(instance, found, _try_assignment(instance, found.placement)),
        )
        if found is before:
            break
    return found


def _may_gain(instance: Instance, found: GeneralSolution, share: float = FINE) -> bool:
    """Return whether the limits add more than this share to the cost of the cheapest clusters."""
    assignment = found.placement.build_assignment(instance)
    return assignment.compute_cost(found.flow) > assignment.evaluate_dual(
        np.zeros(assignment.capacities.shape)
    ).cost * (1 + share)


def _improve_by_branching(
    instance: Instance, sites: Sites, found: GeneralSolution | InfeasibleError
) -> GeneralSolution | InfeasibleError:
    """Return the optimum if the problem is small, or a proof that there is none."""
    has_failed = isinstance(found, InfeasibleError)
    if must_give_up() if has_failed else is_out_of_time():
        return found
    exact = choose_sites_exactly(
        instance, sites, MOST_ARCS if has_failed else instance.effort.milp_arcs
    )
    if isinstance(found, SearchError) and exact.impossible:
        return found.as_proven()
    if exact.flow is None or exact.chosen is None:
        return found
    prices = np.zeros((instance.k + 1, len(instance.resources.names)))
    other = GeneralSolution(Placement(sites, exact.chosen, prices), exact.flow)
    if not _evaluate(instance, other).fits:
        return found
    best = other if isinstance(found, InfeasibleError) else _choose_better(instance, found, other)
    return _reprice(instance, other) if best is other else best
