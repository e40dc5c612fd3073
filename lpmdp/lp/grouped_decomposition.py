"""Dantzig-Wolfe decomposition by groups of blocks, for limits at or near the edge of the possible.

There the prices swamp the costs, and a great many policies nearly tie. The master program of `block_decomposition`
then has to hold all of them for every block, and its box shrinks to nothing. This master has a convexity row for each
of a few groups of neighbouring blocks, so it stays small, and each round resumes from the last basis. It takes more
rounds, each of which is one backward induction, and their number hardly depends on the number of blocks.

    minimise    Σ cost·weight + t
    subject to  lower ≤ Σ total·weight − multiple·t ≤ upper,   Σ weight = 1 within each group,   weight, t ≥ 0

The variable t is a bound that some rows share. With no `multiples` it is 0. The prices are stabilised by smoothing
(Wentges, 1997): the blocks are priced at a point between the master's prices and the best prices so far.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import SolverError
from lpmdp.dp.induction import Induction
from lpmdp.dp.policy_iteration import GreedyPolicy
from lpmdp.lp.engine import RawSolution, bounds_of, out_of_time_error, with_valid_signs
from lpmdp.lp.highs import Highs
from lpmdp.lp.matrices import Matrices
from lpmdp.mdp.answer import EvaluatedPolicy, Status
from lpmdp.mdp.limits import Row, lagrangian_offset
from lpmdp.mdp.model import MDP

# More groups save few rounds, and slow the master in proportion to their square.
_MAX_GROUPS = 40
# The blocks are priced this share of the way from the master's prices to the best prices so far.
_SMOOTHING = 0.6
# The search ends when its bounds on the objective are within this share of each other. The certificate allows more.
_GAP = 3e-10
# A reduced cost or a miss of this share of its scale is rounding.
_TOLERANCE = 1e-11
# The master is scaled up by this factor, so that HiGHS's tolerance falls below that one.
_MAGNIFICATION = 100.0
# Missing a row by some share of its scale first costs this many times that share of the objective's scale.
_FIRST_PENALTY = 10.0
# The penalty grows by this factor whenever the optimum misses a row.
_PENALTY_GROWTH = 100.0
# With a higher penalty than this, the objective would be lost in rounding, so the rows are taken to be infeasible.
_MAX_PENALTY = 1e10

_Source = Floats | EvaluatedPolicy
"""Where some columns come from: the prices at which their policy is best, or a plan that was given."""


@dataclass(frozen=True, eq=False)
class GroupedSolution:
    raw: RawSolution
    shared_bound: float


class GroupedDecomposition:
    """One MDP with independent blocks, one cost, and the amounts of some rows, whose bounds each solve may change."""

    def __init__(self, mdp: MDP, cost: Floats, rows: Sequence[Row]) -> None:
        assert mdp.blocks is not None
        block_count = int(mdp.blocks.max()) + 1
        self._group_count = min(block_count, _MAX_GROUPS)
        self._group_of_state = mdp.blocks.astype(np.int64) * self._group_count // block_count
        self._mdp = mdp
        self._induction = Induction(mdp)
        # A pair's row holds its cost, followed by its amount for each limit.
        measures = [cost, *(row.amounts for row in rows)]
        self._amounts = sparse.vstack([sparse.csr_array(amounts[None]) for amounts in measures], format="csr").T.tocsr()

    def minimise(
        self,
        rows: Sequence[Row],
        prices: Floats,
        plans: Sequence[EvaluatedPolicy] = (),
        multiples: Floats | None = None,
    ) -> GroupedSolution | None:
        """Return the optimum, or None if none was found that meets the rows. Raise `OutOfTime` at the time limit.

        The search starts from `prices`, which must charge at most 1 for t, and has the `plans` as its first columns.
        """
        every_group = np.arange(self._group_count)
        centre = prices
        totals = self._totals_at(centre)
        lower_bound = _dual_value(rows, totals, centre)
        scales = np.array([row.scale(float(self._mdp.start.sum())) for row in rows])
        master = _Master(rows, scales, np.zeros(len(rows)) if multiples is None else multiples, totals)
        master.add_columns(every_group, totals, centre)
        for plan in plans:
            states = self._mdp.state_of(plan.policy.pairs)
            master.add_columns(every_group, self._sum_by_group(states, plan.policy.pairs, plan.occupation), plan)

        while not clock.out_of_time():
            master.solve()
            clock.progress(f"decomposition by group: between {lower_bound:.6g} and {master.objective:.6g}")
            has_new_columns = False
            # If the smoothed prices give no column that the master can use, its own prices are tried.
            for smoothing in (_SMOOTHING, 0.0):
                if has_new_columns or master.objective - lower_bound <= _GAP * abs(master.objective):
                    break
                prices = smoothing * centre + (1 - smoothing) * master.prices
                totals = self._totals_at(prices)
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
                return GroupedSolution(self._combine(master, centre), master.shared_bound)
            if not master.raise_penalty():
                return None
        raise out_of_time_error()

    def _price(self, prices: Floats) -> GreedyPolicy:
        """Solve the pricing problem of every block, by one backward induction on the Lagrangian cost."""
        return GreedyPolicy(*self._induction.backward(self._amounts @ np.append(1.0, prices)))

    def _totals_at(self, prices: Floats) -> Floats:
        """Return each group's cost and its total for each limit, under the policy that is best at these prices."""
        policy = self._price(prices).pairs
        occupation = self._induction.forward(policy)
        states = np.flatnonzero(occupation > 0)
        return self._sum_by_group(states, policy[states], occupation[states])

    def _sum_by_group(self, states: Ints, pairs: Ints, occupation: Floats) -> Floats:
        entries = (occupation, self._group_of_state[states], np.arange(len(pairs) + 1))
        by_group = sparse.csc_array(entries, (self._group_count, len(pairs))).tocsr()
        return np.asarray((by_group @ self._amounts[pairs]).toarray())

    def _combine(self, master: "_Master", prices: Floats) -> RawSolution:
        """Add up the columns' occupation measures. To save memory, their policies are recomputed from their prices."""
        combined = np.zeros(self._mdp.pair_count)
        for source, weights in master.weights_by_source():
            if isinstance(source, EvaluatedPolicy):
                pairs = source.policy.pairs
                combined[pairs] += weights[self._group_of_state[self._mdp.state_of(pairs)]] * source.occupation
            else:
                pairs = self._price(source).pairs
                combined[pairs] += weights[self._group_of_state] * self._induction.forward(pairs)
        pairs = np.flatnonzero(combined)
        return RawSolution(pairs, combined[pairs], prices, best=self._price(prices), is_polished=True)


def _dual_value(rows: Sequence[Row], totals: Floats, prices: Floats) -> float:
    """Return the lower bound from the policies that are best at these prices, which charge at most 1 for t."""
    return float((totals @ np.append(1.0, prices)).sum()) - lagrangian_offset(rows, prices)


class _Master:
    """The restricted master program, which stays in HiGHS so that each round starts from the last basis.

    Its variables are t, the amounts by which the rows are missed, at a penalty, and then the columns' weights.
    Its rows are the given ones, and then a convexity row for each group.
    """

    def __init__(self, rows: Sequence[Row], scales: Floats, multiples: Floats, first_totals: Floats) -> None:
        is_sharing = multiples > 0
        t_scale = float(np.max(scales[is_sharing] / multiples[is_sharing], initial=0.0))
        row_units = np.where(is_sharing, t_scale * multiples, scales) / _MAGNIFICATION
        # The objective and t are both measured in this unit.
        self._unit = ((t_scale + float(np.abs(first_totals[:, 0]).sum())) or 1.0) / _MAGNIFICATION
        self._rows = rows
        self._group_count = len(first_totals)
        self._penalty = _FIRST_PENALTY
        self._sources: list[tuple[_Source, Ints]] = []

        misses = np.diag(row_units)[:, ~is_sharing]
        limit_matrix = np.column_stack([-self._unit * multiples, misses, -misses])
        self._first_weight = limit_matrix.shape[1]
        convexity = np.zeros((self._group_count, self._first_weight))
        matrices = Matrices.of(self._costs(), [(limit_matrix, *bounds_of(rows)), (convexity, 1.0, 1.0)])
        self._highs = Highs(matrices, np.append(row_units, np.ones(self._group_count)), cost_scale=self._unit)

    def _costs(self) -> Floats:
        """Return the costs of t and of the misses."""
        return self._unit * np.append(1.0, np.full(self._first_weight - 1, self._penalty))

    def raise_penalty(self) -> bool:
        """Make it dearer to miss a row. Return False if the penalty is already as high as rounding allows."""
        self._penalty *= _PENALTY_GROWTH
        self._highs.set_cost(self._costs(), self._unit)
        return self._penalty <= _MAX_PENALTY

    def add_columns(self, groups: Ints, totals: Floats, source: _Source) -> None:
        """Add a column for each of these groups. A row of `totals` has its cost, and then its total for each limit."""
        columns = np.hstack([totals[:, 1:], np.eye(self._group_count)[groups]]).T
        self._highs.add_columns(totals[:, 0], sparse.csc_array(columns))
        self._sources.append((source, groups))

    def solve(self) -> None:
        run = self._highs.solve()
        if run.status is Status.STOPPED:
            raise out_of_time_error()
        if run.status is not Status.OPTIMAL:
            raise SolverError("The decomposition's master program lost its solution to rounding.")
        self.objective = run.bound
        self.shared_bound = self._unit * float(run.x[0])
        self.meets_rows = bool(np.all(run.x[1 : self._first_weight] <= _TOLERANCE * _MAGNIFICATION))
        self.prices = with_valid_signs(self._rows, -run.duals[: len(self._rows)])
        self._group_values = run.duals[len(self._rows) :]
        self._weights = run.x[self._first_weight :]

    def improving_groups(self, totals: Floats) -> Ints:
        """Return the groups whose new column, with these totals, has a negative reduced cost beyond rounding."""
        charges = np.append(1.0, self.prices)
        rounding = _TOLERANCE * (_MAGNIFICATION * self._unit + np.abs(totals) @ np.abs(charges))
        return np.flatnonzero(totals @ charges < self._group_values - rounding)

    def weights_by_source(self) -> Iterator[tuple[_Source, Floats]]:
        """Yield each source that has a column in use, and the weight of its column for each group."""
        first = 0
        for source, groups in self._sources:
            weights = self._weights[first : first + len(groups)].clip(min=0)
            first += len(groups)
            if weights.any():
                yield source, np.bincount(groups, weights, self._group_count)
