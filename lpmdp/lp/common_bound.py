"""The least bound that several rows can share, such as one budget for every period.

    minimise t   subject to   the balance rows of the dual linear program,
                              amounts·x ≤ t·upper   for each sharing row,
                              the other rows as they are,   x ≥ 0,   t ≥ 0

A small program goes to HiGHS whole. One with many independent blocks is solved by Dantzig-Wolfe decomposition, with t
as a variable of the master program. Its prices are stabilised by smoothing (Wentges, 1997). The boxstep method of
`block_decomposition` does not suit it: only t has a cost, so many policies tie, and the box shrinks to nothing.

The solution proves both sides. Its policy meets the rows at t, and its multipliers are a Farkas ray at any smaller t.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import SolverError
from lpmdp.dp.induction import Induction
from lpmdp.lp.engine import bounds_of, out_of_time_error, with_valid_signs
from lpmdp.lp.engine_table import choose_method
from lpmdp.lp.highs import Highs
from lpmdp.lp.matrices import Matrices
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import Method, Policy, Status
from lpmdp.mdp.equations import LinearRows, discounted_inflow, incidence
from lpmdp.mdp.limits import Row, lagrangian_offset
from lpmdp.mdp.model import MDP

# Neighbouring blocks share their columns, in at most this many groups, so the master stays small for any number.
_MAX_GROUPS = 40
# The blocks are priced this share of the way from the master's prices to the best prices so far.
_SMOOTHING = 0.6
# The search ends when its bounds on t are within this share of each other.
_GAP = 1e-9
# A reduced cost or a miss of this share of its scale is rounding.
_TOLERANCE = 1e-11
# The master is scaled up by this factor, so that HiGHS's tolerance falls below that one.
_MAGNIFICATION = 100.0
# Missing a row by some share of its scale first costs as much as raising t by this many times that share of its own.
_FIRST_PENALTY = 10.0
# The penalty grows by this factor whenever the optimum misses a row.
_PENALTY_GROWTH = 100.0
# With a higher penalty than this, t would be lost in rounding, so the rows are taken to be infeasible.
_MAX_PENALTY = 1e10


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
    pricing = _Pricing(mdp, rows)
    master = _Master(rows, multiples, float(mdp.start.sum()), pricing.group_count)

    # The first prices weigh the sharing rows alike, and ignore the others.
    centre = (multiples > 0) / multiples.sum()
    totals = pricing.group_totals(centre)
    lower_bound = _dual_value(rows, totals, centre)
    master.add_columns(np.arange(pricing.group_count), totals, centre)

    while not clock.out_of_time():
        master.solve()
        clock.progress(f"least common bound: between {lower_bound:.6g} and {master.objective:.6g}")
        has_new_columns = False
        # If the smoothed prices give no column that the master can use, its own prices are tried.
        for smoothing in (_SMOOTHING, 0.0):
            if has_new_columns or master.objective - lower_bound <= _GAP * master.objective:
                break
            prices = smoothing * centre + (1 - smoothing) * master.prices
            totals = pricing.group_totals(prices)
            value = _dual_value(rows, totals, prices)
            if value > lower_bound:
                centre = prices
                lower_bound = value
            improved = master.improving_groups(totals)
            has_new_columns = len(improved) > 0
            if has_new_columns:
                master.add_columns(improved, totals[improved], prices)
        if has_new_columns:
            continue
        if master.meets_rows:
            return CommonBound(master.bound, pricing.combine(master.weights_by_round()), centre)
        if not master.raise_penalty():
            return None
    raise out_of_time_error()


def _dual_value(rows: Sequence[Row], totals: Floats, prices: Floats) -> float:
    """Return the lower bound on t from the policies that are best at these prices, which charge at most 1 for t."""
    return float((totals @ prices).sum()) - lagrangian_offset(rows, prices)


class _Pricing:
    """The pricing problem: at any prices of the rows, one backward induction gives every block its best policy."""

    def __init__(self, mdp: MDP, rows: Sequence[Row]) -> None:
        assert mdp.blocks is not None
        block_count = int(mdp.blocks.max()) + 1
        self.group_count = min(block_count, _MAX_GROUPS)
        self._group_of_state = mdp.blocks.astype(np.int64) * self.group_count // block_count
        self._mdp = mdp
        self._induction = Induction(mdp)
        self._amounts = sparse.vstack([sparse.csr_array(row.amounts[None]) for row in rows], format="csr").T.tocsr()

    def _best_policy(self, prices: Floats) -> tuple[Ints, Floats]:
        """Return the pair and the occupation of each state."""
        policy, _ = self._induction.backward(self._amounts @ prices)
        return policy, self._induction.forward(policy)

    def group_totals(self, prices: Floats) -> Floats:
        """Return each group's total for each row, under the policy that is best at these prices."""
        policy, occupation = self._best_policy(prices)
        used = np.flatnonzero(occupation)
        entries = (occupation[used], self._group_of_state[used], np.arange(len(used) + 1))
        by_group = sparse.csc_array(entries, (self.group_count, len(used))).tocsr()
        return np.asarray((by_group @ self._amounts[policy[used]]).toarray())

    def combine(self, weights_by_round: Iterable[tuple[Floats, Floats]]) -> Policy:
        """Return the policy of a convex combination of columns, given each round's prices and its groups' weights."""
        mdp = self._mdp
        combined = np.zeros(mdp.pair_count)
        for prices, weights in weights_by_round:
            policy, occupation = self._best_policy(prices)
            combined[policy] += weights[self._group_of_state] * occupation
        return Policy.in_proportion(mdp, np.arange(mdp.pair_count), combined, mdp.first_pair[:-1])


class _Master:
    """The restricted master program, which stays in HiGHS so that each round starts from the last basis.

    Its variables are t, the amounts by which the other rows are missed, at a penalty, and then the columns' weights.
    Its rows are the given ones, and then a convexity row for each group.
    """

    def __init__(self, rows: Sequence[Row], multiples: Floats, total_start: float, group_count: int) -> None:
        """`multiples` has the coefficient of t in each row's bound, which is 0 unless it is a sharing row."""
        is_sharing = multiples > 0
        scales = np.array([row.scale(total_start) for row in rows]) / _MAGNIFICATION
        self._unit = float((scales[is_sharing] / multiples[is_sharing]).max())
        self._rows = rows
        self._group_count = group_count
        self._penalty = _FIRST_PENALTY
        self._rounds: list[tuple[Floats, Ints]] = []

        misses = np.diag(scales)[:, ~is_sharing]
        limit_matrix = np.column_stack([-self._unit * multiples, misses, -misses])
        self._first_weight = limit_matrix.shape[1]
        convexity = np.zeros((group_count, self._first_weight))
        matrices = Matrices.of(self._costs(), [(limit_matrix, *bounds_of(rows)), (convexity, 1.0, 1.0)])
        row_scale = np.append(np.where(is_sharing, self._unit * multiples, scales), np.ones(group_count))
        self._highs = Highs(matrices, row_scale, cost_scale=self._unit)

    def _costs(self) -> Floats:
        return self._unit * np.append(1.0, np.full(self._first_weight - 1, self._penalty))

    def raise_penalty(self) -> bool:
        """Make it dearer to miss a row. Return False if the penalty is already as high as rounding allows."""
        self._penalty *= _PENALTY_GROWTH
        self._highs.set_cost(self._costs(), self._unit)
        return self._penalty <= _MAX_PENALTY

    def add_columns(self, groups: Ints, totals: Floats, prices: Floats) -> None:
        """Add a column for each of these groups, with the totals of the policy that is best at `prices`."""
        columns = np.hstack([totals, np.eye(self._group_count)[groups]]).T
        self._highs.add_columns(np.zeros(len(groups)), sparse.csc_array(columns))
        self._rounds.append((prices, groups))

    def solve(self) -> None:
        run = self._highs.solve()
        if run.status is Status.STOPPED:
            raise out_of_time_error()
        if run.status is not Status.OPTIMAL:
            raise SolverError("The decomposition's master program lost its solution to rounding.")
        self.objective = run.bound
        self.bound = self._unit * float(run.x[0])
        self.meets_rows = bool(np.all(run.x[1 : self._first_weight] <= _TOLERANCE * _MAGNIFICATION))
        self.prices = with_valid_signs(self._rows, -run.duals[: len(self._rows)])
        self._group_values = run.duals[len(self._rows) :]
        self._weights = run.x[self._first_weight :]

    def improving_groups(self, totals: Floats) -> Ints:
        """Return the groups whose new column, with these totals, has a negative reduced cost beyond rounding."""
        rounding = _TOLERANCE * (_MAGNIFICATION * self._unit + np.abs(totals) @ np.abs(self.prices))
        return np.flatnonzero(totals @ self.prices < self._group_values - rounding)

    def weights_by_round(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield the prices of each round that has a column in use, and the weight of each group's column."""
        first = 0
        for prices, groups in self._rounds:
            weights = self._weights[first : first + len(groups)].clip(min=0)
            first += len(groups)
            if weights.any():
                yield prices, np.bincount(groups, weights, self._group_count)
