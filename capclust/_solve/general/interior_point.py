"""This is an interior-point method for the linear programs that are too large for GLOP's simplex.

    minimise   cost · x
    subject to matrix x = target,   x ≥ 0,   Σ x ≤ most[g] over the variables of each group g

It is Mehrotra's predictor-corrector method. Each group gets a slack variable, and its constraint is
eliminated by hand. What remains to be factorised has one row for each row of the matrix, and is as
sparse as the graph of neighbouring clusters. So the work grows about as the number of variables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from capclust._solve.jit import kernel
from capclust._support.arrays import Array
from capclust._support.watch import check_interrupt

MOST_ITERATIONS = 80
# The first barrier parameter is this quantile of what the variables would cost at their most.
FIRST_BARRIER = 0.75
# A step goes this share of the way to the boundary.
TO_BOUNDARY = 0.99
# The diagonal of the normal equations is raised by this share, so that rounding leaves them
# definite.
REGULARIZATION = 1e-13
# Normal equations are factorised as a dense matrix if this share of their entries is filled.
DENSE_SHARE = 1 / 30


class GroupedProgram(NamedTuple):
    """Each variable's `group` ascends from 0, without gaps. All of `most` must be above 0."""

    cost: Array
    matrix: Any
    target: Array
    group: Array
    most: Array


class InteriorSolution(NamedTuple):
    """A nearly optimal `x`, and the `duals` of the matrix's rows. It is seldom a vertex."""

    x: Array
    duals: Array


class _Point(NamedTuple):
    """The variables with the slacks, their reduced costs, and the duals; or a step in all three."""

    x: Array
    reduced: Array
    duals: Array


def solve_grouped_program(
    program: GroupedProgram, gap: float, residual: float
) -> InteriorSolution | None:
    """Solve until the duality `gap` and each row's `residual` are that small, or return None."""
    system = _NewtonSystem.of(program)
    point = system.make_start(program)
    for _ in range(MOST_ITERATIONS):
        check_interrupt()
        missing, products = program.target - system.matrix @ point.x, point.x * point.reduced
        if products.sum() <= gap and np.abs(missing).max() <= residual:
            return InteriorSolution(point.x[system.original], point.duals)
        try:
            find_step = system.factorize(point, missing)
        except (linalg.LinAlgError, RuntimeError, ValueError):  # it is singular, or not finite
            return None
        affine = find_step(-products)
        ahead = _advance(point, affine, 1.0)
        centering = (ahead.x @ ahead.reduced / products.sum()) ** 3
        wanted = max(centering * products.mean(), gap / (4 * len(products)))
        step = find_step(wanted - products - affine.x * affine.reduced)
        point = _advance(point, step, TO_BOUNDARY)
    return None


def _advance(point: _Point, step: _Point, share: float) -> _Point:
    """Take the step, or this `share` of the way to where a variable or reduced cost would be 0."""
    primal = share / max(-(step.x / point.x).min(), share)
    dual = share / max(-(step.reduced / point.reduced).min(), share)
    return _Point(
        point.x + primal * step.x,
        point.reduced + dual * step.reduced,
        point.duals + dual * step.duals,
    )


@dataclass(frozen=True, eq=False)
class _NewtonSystem:
    """The program with a slack variable at the start of each group.

    Attributes:
        original: Where the program's own variables are.
        starts: Where each group begins.
        one, other: All pairs of variables of one group.
        normal: The matrix of the normal equations, whose entries are filled for each step.
        terms: (entries, pairs), what each pair adds to those entries for each unit of its weight.
    """

    matrix: Any
    group: Array
    original: Array
    starts: Array
    one: Array
    other: Array
    normal: Any
    terms: Any

    @classmethod
    def of(cls, program: GroupedProgram) -> "_NewtonSystem":
        sizes = np.bincount(program.group) + 1
        group, starts = np.arange(len(sizes)).repeat(sizes), np.cumsum(sizes) - sizes
        original = np.arange(len(program.cost)) + program.group + 1
        own = program.matrix.tocsr()
        shape = own.shape[0], len(group)
        matrix = sparse.csr_matrix((own.data, original[own.indices], own.indptr), shape).tocsc()
        # Each variable is paired with all before it in its group.
        before = np.arange(len(group)) - starts[group]
        one = np.arange(len(group)).repeat(before)
        other = np.arange(len(one)) + (starts[group] - np.cumsum(before) + before).repeat(before)
        differences = matrix[:, one] - matrix[:, other]
        normal = (abs(differences) @ abs(differences).T).tocsc()
        normal.sort_indices()
        columns = (part.astype(np.int64) for part in (differences.indptr, differences.indices))
        pattern = (part.astype(np.int64) for part in (normal.indptr, normal.indices))
        terms = _list_terms(differences.data, *columns, *pattern)
        return cls(
            matrix,
            group,
            original,
            starts,
            one,
            other,
            normal,
            sparse.csc_matrix(terms, (normal.nnz, len(one))),
        )

    def make_start(self, program: GroupedProgram) -> _Point:
        """Return a point near the central path that misses only the matrix's constraints."""
        cost, most = np.zeros(len(self.group)), program.most[self.group]
        cost[self.original] = program.cost
        cost -= np.minimum.reduceat(cost, self.starts)[self.group]
        barrier = np.quantile((cost * most)[cost > 0], FIRST_BARRIER) if cost.any() else 1.0
        reduced = cost + barrier / most
        x = most / reduced / self._sum_groups(1 / reduced)[self.group]
        return _Point(x, reduced, np.zeros(len(program.target)))

    def factorize(self, point: _Point, missing: Array) -> Callable[[Array], _Point]:
        """Return a function from the wanted changes of x × reduced cost to the Newton step."""
        scale = point.x / point.reduced
        share = scale / self._sum_groups(scale)[self.group]
        # Summing over pairs subtracts nothing, and so stays exact as the scales move apart.
        self.normal.data = self.terms @ (scale[self.one] * share[self.other])
        solve = _factorize(self.normal)

        def find_step(changes: Array) -> _Point:
            plain = changes / point.reduced
            excess = share * self._sum_groups(plain)[self.group]
            duals = solve(missing - self.matrix @ (plain - excess))
            earned = self.matrix.T @ duals
            reduced = excess / scale + self._sum_groups(share * earned)[self.group] - earned
            return _Point(plain - scale * reduced, reduced, duals)

        return find_step

    def _sum_groups(self, values: Array) -> Array:
        return np.bincount(self.group, values)


def _factorize(normal: Any) -> Callable[[Array], Array]:
    """Return a function that solves these positive definite equations."""
    normal.setdiag(normal.diagonal() * (1 + REGULARIZATION))
    if normal.nnz >= DENSE_SHARE * normal.shape[0] ** 2:
        return partial(linalg.cho_solve, linalg.cho_factor(normal.toarray()), check_finite=False)
    factors = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    solve: Callable[[Array], Array] = factors.solve
    return solve


@kernel
def _list_terms(
    values: Array, starts: Array, rows: Array, normal_starts: Array, normal_rows: Array
) -> tuple[Array, Array, Array]:
    """Return each column's outer product, as a CSC matrix over the normal matrix's entries."""
    ends = np.zeros(len(starts), np.int64)
    for column in range(len(starts) - 1):
        ends[column + 1] = ends[column] + (starts[column + 1] - starts[column]) ** 2
    products, entries, term = np.empty(ends[-1]), np.empty(ends[-1], np.int32), 0
    for column in range(len(starts) - 1):
        for a in range(starts[column], starts[column + 1]):
            first = normal_starts[rows[a]]
            listed = normal_rows[first : normal_starts[rows[a] + 1]]
            for b in range(starts[column], starts[column + 1]):
                products[term] = values[a] * values[b]
                entries[term] = first + np.searchsorted(listed, rows[b])
                term += 1
    return products, entries, ends
