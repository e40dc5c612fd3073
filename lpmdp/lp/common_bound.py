"""The least bound that several rows can share, such as one budget for every period.

    minimise t   subject to   the balance rows of the dual linear program,
                              amounts·x ≤ t·upper   for each sharing row,
                              the other rows as they are,   x ≥ 0,   t ≥ 0

A small program goes to HiGHS whole, and one with many independent blocks to the decomposition by groups.
The solution proves both sides. Its policy meets the rows at t, and its multipliers are a Farkas ray at any smaller t.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Floats
from lpmdp.lp.engine import out_of_time_error, with_valid_signs
from lpmdp.lp.engine_table import choose_method
from lpmdp.lp.grouped_decomposition import GroupedDecomposition
from lpmdp.lp.highs import Highs
from lpmdp.lp.matrices import Matrices
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import Method, Policy, Status
from lpmdp.mdp.equations import LinearRows, discounted_inflow, incidence
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP


@dataclass(frozen=True, eq=False)
class CommonBound:
    """The least t, a policy that meets the rows there, and the multipliers of the sharing rows and then the others."""

    bound: float
    policy: Policy
    multipliers: Floats


def least_common_bound(mdp: MDP, sharing: Sequence[Row], others: Sequence[Row]) -> float | None:
    """Return only the bound of `solve_common_bound`."""
    solution = solve_common_bound(mdp, sharing, others)
    return None if solution is None else solution.bound


def solve_common_bound(mdp: MDP, sharing: Sequence[Row], others: Sequence[Row]) -> CommonBound | None:
    """Find the least t, for a discounted MDP. Return None if the other rows cannot be met at any bound.

    Raises `OutOfTime` if the time limit comes first.
    """
    if clock.out_of_time():
        raise out_of_time_error()
    has_many_blocks = mdp.blocks is not None and choose_method(mdp, [*sharing, *others], Method.AUTO) is not Method.LP
    if has_many_blocks and all(row.upper > 0 for row in sharing):
        return _solve_by_block(mdp, sharing, others)
    return _solve_whole(mdp, sharing, others)


def _solve_whole(mdp: MDP, sharing: Sequence[Row], others: Sequence[Row]) -> CommonBound | None:
    """The program is written as matrices, since building it in Pyomo takes long and cannot be stopped."""
    no_bound = sparse.csr_array((mdp.state_count, 1))
    balance = sparse.hstack([incidence(mdp) - discounted_inflow(mdp), no_bound])
    rows: list[LinearRows] = [(balance, mdp.start, mdp.start)]
    for row in sharing:
        rows.append((np.append(row.amounts, -row.upper)[None], -np.inf, 0.0))
    for row in others:
        rows.append((np.append(row.amounts, 0.0)[None], row.lower, row.upper))
    matrices = Matrices.of(np.append(np.zeros(mdp.pair_count), 1.0), rows)

    # A policy's pairs are a basis, together with the slack of every limit.
    highs = Highs(matrices)
    is_limit = np.arange(len(matrices.row_lower)) >= mdp.state_count
    unconstrained = Optimiser(mdp).free.pairs
    highs.set_basis(unconstrained, is_limit)
    run = highs.solve()
    if run.status is Status.STOPPED:
        raise out_of_time_error()
    if run.status is not Status.OPTIMAL:
        return None
    policy = Policy.in_proportion(mdp, np.arange(mdp.pair_count), run.x[:-1], unconstrained)
    return CommonBound(run.bound, policy, with_valid_signs([*sharing, *others], -run.duals[is_limit]))


def _solve_by_block(mdp: MDP, sharing: Sequence[Row], others: Sequence[Row]) -> CommonBound | None:
    rows = [*(row.between(upper=0.0) for row in sharing), *others]
    multiples = np.array([row.upper for row in sharing] + [0.0] * len(others))
    # The first prices weigh the sharing rows alike, and ignore the others.
    prices = (multiples > 0) / multiples.sum()
    solution = GroupedDecomposition(mdp, np.zeros(mdp.pair_count), rows).minimise(rows, prices, multiples=multiples)
    if solution is None:
        return None
    raw = solution.raw
    policy = Policy.in_proportion(mdp, raw.pairs, raw.occupation, mdp.first_pair[:-1])
    return CommonBound(solution.shared_bound, policy, raw.multipliers)
