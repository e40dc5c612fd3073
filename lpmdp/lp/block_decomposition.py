"""Dantzig-Wolfe decomposition by block, for many independent assets that share only their limits.

At any prices, one backward induction gives the best policy of every block at once. The master program
(`lpmdp.mdp.master`) has a column for each policy that a block has had, and a convexity row for each block:

    minimise Σ cost·weight   subject to   lower ≤ Σ total·weight ≤ upper,   Σ weight = 1 within each block

The prices are stabilised by the boxstep method (Marsten, Hogan and Blankenship, 1975): they are kept in a box around
the best prices so far. There are three departures from that method. The box grows after a good step and shrinks after
a bad one, like a trust region. A column that cannot be best anywhere in the box is left out of the master, which
removes most blocks from it. And with many blocks, the first prices come from solving a sample of them.

Near the optimal prices, few blocks change their policy. So a problem with very many blocks is solved by sifting (Bixby,
Gregory, Lustig, Marsten and Shanno, 1992). Only a working set of the blocks that are nearest to a change is decomposed,
while the others keep their policies. All are then priced again, and any that would change join the working set.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, join_ranges, max_abs
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import OutOfTime, SolverError
from lpmdp.base.memory import release_free_memory
from lpmdp.dp.evaluation import Evaluator
from lpmdp.dp.policy_iteration import GreedyPolicy
from lpmdp.lp.engine import FarkasRay, RawSolution, bounds_of, out_of_time_error, with_valid_signs
from lpmdp.lp.solvers import Solver
from lpmdp.mdp.kernel import index_type
from lpmdp.mdp.limits import Row, lagrangian_offset
from lpmdp.mdp.master import Misses, solve_master
from lpmdp.mdp.model import select_blocks

# Above this many blocks, it pays to get the first prices from a sample.
_MAX_BLOCKS_WITHOUT_SAMPLE = 400
# The sample takes one block in this many, and is itself sampled if it is still large.
_SAMPLE_ONE_IN = 8
# Above this many blocks, sifting saves more than its extra passes cost.
_MAX_BLOCKS_WITHOUT_SIFTING = 2000
# The first working set has this share of the blocks: after a sample, and after a problem that is almost the same.
_WORKING_SHARE_AFTER_SAMPLE = 0.1
_WORKING_SHARE_AFTER_SIMILAR_PROBLEM = 0.02
# A working set has at least this many blocks, so that it can make up for a change in every limit.
_MIN_WORKING_BLOCKS = 300
# A working set that cannot meet the limits grows by this factor.
_WORKING_SET_GROWTH = 3
# A row's scale in a working set is at least this share of its scale in the whole problem, to stay above its rounding.
_MIN_WORKING_SCALE = 0.01
# Sifting is given up once the working set has this share of the blocks, or after this many passes.
_MAX_WORKING_SHARE = 0.5
_MAX_SIFTING_PASSES = 6
# With more pairs than this, working memory is given back after a solve, since evaluating its answer needs much more.
_PAIRS_WORTH_RELEASING = 3_000_000

# The box's half-width is a share of the prices. It starts narrower when the first prices are more trustworthy.
_WIDTH_AFTER_SIMILAR_PROBLEM = 1e-5
_WIDTH_AFTER_SAMPLE = 2e-3
_WIDTH_WITHOUT_PRICES = 1.0
# In a wider box than this, the prices would swamp the costs in floating point.
_MAX_WIDTH = 1e14
# A zero price still needs a box: this share of the price at which its measure would cost as much as all else.
_PRICE_FLOOR = 0.01
# Steps are judged by the share of the gain that the master predicted which they achieve.
_EXCELLENT_STEP = 0.95
_GOOD_STEP = 0.5
_POOR_STEP = 0.1

# A new policy must gain this share of a block's mean cost, or it is a tie.
_GAIN_TOLERANCE = 1e-11
# A limit that is missed by no more than this share of its size is met.
_FEASIBILITY_TOLERANCE = 1e-11
# Prices prove infeasibility if they separate by this share, which is beyond rounding.
_FARKAS_MARGIN = 1e-10
# A weight this small is the solver's rounding.
_NEGLIGIBLE_WEIGHT = 1e-14
# The master is scaled up by this factor, so that HiGHS's tolerance falls below the tolerances above.
_MAGNIFICATION = 100.0


@dataclass(frozen=True, eq=False)
class _Columns:
    """The master's columns. Each has a `block`, and the `round` whose prices gave its policy.

    A column's row of `totals` holds its cost, followed by its total for each limit.
    """

    block: Ints
    round: Ints
    totals: Floats

    def with_more(self, block: Ints, round_number: int, totals: Floats) -> "_Columns":
        rounds = np.append(self.round, np.full(len(block), round_number))
        return _Columns(np.append(self.block, block), rounds, np.vstack([self.totals, totals]))

    def best_at(self, prices: Floats) -> Ints:
        """Return each block's column with the least Lagrangian cost."""
        order = np.lexsort((self.totals @ np.append(1.0, prices), self.block))
        return order[np.flatnonzero(np.diff(self.block[order], prepend=-1))]


@dataclass(frozen=True, eq=False)
class _Combination:
    """A solution of the master. If the box binds (`hit_box`), its weights do not meet the limits."""

    columns: _Columns
    weights: Floats
    prices: Floats
    hit_box: bool


class BlockDecomposition:
    """Column generation over the policies of each block. Only the prices are kept from one solve to the next."""

    def __init__(self, evaluator: Evaluator, rows: Sequence[Row], solver: Solver, prices: Floats | None = None) -> None:
        """`prices`, if given, come from a similar problem and are expected to be near the optimal ones."""
        assert evaluator.mdp.blocks is not None
        self.prices = prices
        self.first_width = _WIDTH_AFTER_SIMILAR_PROBLEM
        """The half-width of the first box around given `prices`, as a share of them."""
        self._mdp = evaluator.mdp
        self._induction = evaluator.induction
        self._solver = solver
        self._block_of_state = evaluator.mdp.blocks
        self._block_count = int(evaluator.mdp.blocks.max()) + 1
        self._rows = rows

    @cached_property
    def _amounts(self) -> sparse.csr_array:
        return _as_matrix(self._rows)

    def minimise(self, cost: Floats, rows: Sequence[Row]) -> RawSolution | FarkasRay:
        centre, width = self._first_box(cost, rows)
        solution: RawSolution | FarkasRay | None = None
        if self._block_count > _MAX_BLOCKS_WITHOUT_SIFTING and centre.any():
            solution = self._sift(cost, rows, centre, width)
        solution = solution or self._generate_columns(cost, rows, centre, width)
        if self._mdp.pair_count > _PAIRS_WORTH_RELEASING:
            del self._amounts
            release_free_memory()
        return solution

    def _sift(self, cost: Floats, rows: Sequence[Row], prices: Floats, width: float) -> RawSolution | None:
        """Solve by sifting, from prices that are near the optimal ones. Return None if that does not succeed."""
        is_near = width <= _WIDTH_AFTER_SIMILAR_PROBLEM
        share = _WORKING_SHARE_AFTER_SIMILAR_PROBLEM if is_near else _WORKING_SHARE_AFTER_SAMPLE
        count = max(int(share * self._block_count), _MIN_WORKING_BLOCKS)
        policy = self._price(cost, prices)
        is_working = np.zeros(self._block_count, dtype=bool)
        for _ in range(_MAX_SIFTING_PASSES):
            occupation = self._induction.forward(policy.pairs)
            totals = self._sum_by_block(cost, policy.pairs, occupation)
            is_working[np.argsort(self._margins(cost, prices, policy, occupation))[:count]] = True
            if is_working.mean() > _MAX_WORKING_SHARE or clock.out_of_time():
                return None
            working = self._solve_working_set(cost, rows, is_working, totals, prices, width)
            if working is None:
                count *= _WORKING_SET_GROWTH
                continue

            # The solution is optimal if no block outside the working set gains by a change at the new prices.
            prices = working.multipliers
            best = self._price(cost, prices)
            block_cost = float(np.abs(totals[:, 0]).mean()) or max_abs(cost)
            improved = _improved_blocks(totals - self._block_totals(cost, best.pairs), prices, block_cost)
            if is_working[improved].all():
                self.prices = prices
                fixed = np.flatnonzero((occupation > 0) & ~is_working[self._block_of_state])
                pairs = np.concatenate([policy.pairs[fixed], working.pairs])
                amounts = np.concatenate([occupation[fixed], working.occupation])
                order = np.argsort(pairs, kind="stable")
                return RawSolution(pairs[order], amounts[order], prices, True, best=best, is_polished=True)
            is_working[improved] = True
            policy = best
        return None

    def _margins(self, cost: Floats, prices: Floats, best: GreedyPolicy, occupation: Floats) -> Floats:
        """Estimate for each block the relative change in the prices at which its `best` policy would change.

        The estimate is the least reduced cost of another action in an occupied state, over the block's largest charge.
        """
        mdp = self._mdp
        states = np.flatnonzero(occupation)
        pairs = join_ranges(mdp.first_pair[states], mdp.choices[states])
        states = np.repeat(states, mdp.choices[states])
        values = best.values.relative
        charge = self._amounts[pairs] @ prices
        future = (1 - mdp.stop_probability[pairs]) * mdp.kernel.take(pairs).expect(values)
        reduced_cost = np.where(pairs == best.pairs[states], np.inf, cost[pairs] + charge + future - values[states])
        least = np.full(self._block_count, np.inf)
        np.minimum.at(least, self._block_of_state[states], reduced_cost)
        largest_charge = np.zeros(self._block_count)
        np.maximum.at(largest_charge, self._block_of_state[states], np.abs(charge))
        return np.divide(least, largest_charge, out=np.full(self._block_count, np.inf), where=largest_charge > 0)

    def _solve_working_set(
        self, cost: Floats, rows: Sequence[Row], is_working: Bools, totals: Floats, prices: Floats, width: float
    ) -> RawSolution | None:
        """Solve the working blocks under what the others' `totals` leave of the limits. Return None on any failure."""
        part, has_pair = select_blocks(self._mdp, is_working)
        used = totals[~is_working, 1:].sum(axis=0)
        left = [
            row.among(has_pair).between(row.lower - amount, row.upper - amount)
            for row, amount in zip(rows, used.tolist(), strict=True)
        ]
        decomposition = BlockDecomposition(Evaluator(part), left, self._solver)
        try:
            solution = decomposition._generate_columns(cost[has_pair], left, prices, width, self._row_scales(rows))
        except SolverError:
            return None
        if isinstance(solution, FarkasRay) or not solution.finished:
            return None
        return replace(solution, pairs=np.flatnonzero(has_pair)[solution.pairs], best=None)

    def _row_scales(self, rows: Sequence[Row]) -> Floats:
        return np.array([row.scale(float(self._mdp.start.sum())) for row in rows])

    def _generate_columns(
        self, cost: Floats, rows: Sequence[Row], centre: Floats, width: float, whole_scales: Floats | None = None
    ) -> RawSolution | FarkasRay:
        """Run the boxstep method from a first box. `whole_scales` are the rows' scales in a problem that has these
        blocks among others.
        """
        prices_by_round = [centre]
        totals = self._block_totals(cost, self._price(cost, centre).pairs)
        columns = _Columns(np.arange(self._block_count), np.zeros(self._block_count, int), totals)
        best_bound = _dual_value(rows, totals, centre)
        last_feasible = None

        row_scales = self._row_scales(rows)
        if whole_scales is not None:
            # What is left of a bound may be nearly 0 by chance, or far larger than the bound, and is then no scale.
            row_scales = np.clip(np.abs(totals[:, 1:]).sum(axis=0), _MIN_WORKING_SCALE * whole_scales, whole_scales)
        block_cost = (float(np.abs(totals[:, 0]).sum()) or max_abs(cost) or 1.0) / self._block_count
        measure_sizes = np.maximum(row_scales, np.abs(totals[:, 1:]).sum(axis=0))
        price_floor = _PRICE_FLOOR * block_cost * self._block_count / measure_sizes

        while not clock.out_of_time():
            # Solve the master within the box, and price every block at its duals.
            radius = width * (np.abs(centre) + price_floor)
            master = self._solve_master(columns, rows, centre, radius, row_scales, block_cost)
            prices = master.prices
            policy = self._price(cost, prices)
            totals = self._block_totals(cost, policy.pairs)
            known_totals = columns.totals[columns.best_at(prices)]
            improved = _improved_blocks(known_totals - totals, prices, block_cost)
            has_new_columns = len(improved) > 0
            clock.progress(f"decomposition by asset: round {len(prices_by_round)}, {len(improved):,} blocks change")

            # Test for optimality and for infeasibility.
            if not master.hit_box:
                last_feasible = (master, policy)
                if not has_new_columns:
                    self.prices = prices
                    return self._raw_solution(cost, prices_by_round, master, policy, finished=True)
            elif width > _WIDTH_WITHOUT_PRICES and self._proves_infeasibility(prices, rows):
                self.prices = None
                return FarkasRay(prices)
            elif width > _MAX_WIDTH:
                raise SolverError("The limits are too near the edge of the possible to decide. Loosen one a little.")

            # Move the box if the dual bound has risen, resize it, and add the new columns.
            gain = _dual_value(rows, totals, prices) - best_bound
            predicted_gain = _dual_value(rows, known_totals, prices) - best_bound
            if not has_new_columns or gain > 0:
                self.prices = prices
                centre = prices
                best_bound += gain
            width *= _width_factor(master.hit_box, has_new_columns, gain, predicted_gain)
            columns = columns.with_more(improved, len(prices_by_round), totals[improved])
            prices_by_round.append(prices)

        if last_feasible is None:
            raise out_of_time_error()
        master, policy = last_feasible
        return self._raw_solution(cost, prices_by_round, master, policy, finished=False)

    def _first_box(self, cost: Floats, rows: Sequence[Row]) -> tuple[Floats, float]:
        """Return the centre and the relative half-width of the first box."""
        if self.prices is not None:
            return with_valid_signs(rows, self.prices), self.first_width
        if self._block_count > _MAX_BLOCKS_WITHOUT_SAMPLE:
            self.prices = self._prices_from_sample(cost, rows)
        if self.prices is not None:
            return with_valid_signs(rows, self.prices), _WIDTH_AFTER_SAMPLE
        return np.zeros(len(rows)), _WIDTH_WITHOUT_PRICES

    def _prices_from_sample(self, cost: Floats, rows: Sequence[Row]) -> Floats | None:
        """Solve a random sample of the blocks, with the bounds scaled to its share of the assets."""
        is_sampled = np.random.default_rng(0).random(self._block_count) < 1 / _SAMPLE_ONE_IN
        sample_mdp, sample_pairs = select_blocks(self._mdp, is_sampled)
        share = float(sample_mdp.start.sum() / self._mdp.start.sum())
        if not share:
            return None
        sample_rows = [row.among(sample_pairs).between(share * row.lower, share * row.upper) for row in rows]
        sample = BlockDecomposition(Evaluator(sample_mdp), sample_rows, self._solver)
        try:
            sample.minimise(cost[sample_pairs], sample_rows)
        except OutOfTime:
            raise
        except SolverError:
            pass  # The prices that the sample had reached are still a useful start.
        return sample.prices

    def _price(self, cost: Floats, prices: Floats) -> GreedyPolicy:
        """Solve the pricing problem of every block, by one backward induction on the Lagrangian cost."""
        lagrangian_cost = self._amounts @ prices
        lagrangian_cost += cost
        return GreedyPolicy(*self._induction.backward(lagrangian_cost))

    def _block_totals(self, cost: Floats, policy: Ints) -> Floats:
        """Return a row for each block: its cost under `policy`, followed by its total for each limit."""
        return self._sum_by_block(cost, policy, self._induction.forward(policy))

    def _sum_by_block(self, cost: Floats, policy: Ints, occupation: Floats) -> Floats:
        used = np.flatnonzero(occupation)
        entries = (occupation[used], self._block_of_state[used], np.arange(len(used) + 1))
        by_block = sparse.csc_array(entries, (self._block_count, len(used))).tocsr()
        return np.column_stack([by_block @ cost[policy[used]], (by_block @ self._amounts[policy[used]]).toarray()])

    def _proves_infeasibility(self, prices: Floats, rows: Sequence[Row]) -> bool:
        """Say whether every policy's priced use of the limits exceeds the priced bounds (Farkas' lemma)."""
        priced_bounds = lagrangian_offset(rows, prices)
        least_use = self._mdp.start_value(self._price(np.zeros(self._mdp.pair_count), prices).values)
        return least_use - priced_bounds > _FARKAS_MARGIN * max(abs(priced_bounds), abs(least_use))

    def _solve_master(
        self,
        columns: _Columns,
        rows: Sequence[Row],
        centre: Floats,
        radius: Floats,
        row_scales: Floats,
        block_cost: float,
    ) -> _Combination:
        """Solve the master with its prices confined to centre ± radius.

        Each block's best column at the centre is its base, and takes whatever weight the block's other columns leave.
        The variables are the weights of those other columns, whose totals are measured from the base.
        """
        base = columns.best_at(centre)
        change = columns.totals - columns.totals[base[columns.block]]
        # A column competes only if some prices in the box make it cheaper than its base.
        competing = np.flatnonzero(change @ np.append(1.0, centre) < np.abs(change[:, 1:]) @ radius)
        count = len(competing)
        block = columns.block[competing]

        row_units = row_scales / _MAGNIFICATION
        cost_unit = block_cost / _MAGNIFICATION
        base_totals = columns.totals[base, 1:].sum(axis=0)
        lower, upper = bounds_of(rows)
        membership = sparse.csr_array((np.ones(count), (block, np.arange(count))), (self._block_count, count))
        # A block with one competing column needs no convexity row, since the bound on that weight is enough.
        needs_row = np.diff(membership.indptr) > 1
        master = solve_master(
            self._solver.master,
            costs=change[competing, 0] / cost_unit,
            limits=(
                (change[competing, 1:] / row_units).T,
                (lower - base_totals) / row_units,
                (upper - base_totals) / row_units,
            ),
            misses=[
                Misses.below((radius - centre) * row_units / cost_unit),
                Misses.above((radius + centre) * row_units / cost_unit),
            ],
            convexity=(membership[needs_row], -np.inf, 1.0),
            max_weight=1.0,
        )

        weights = np.zeros(len(columns.block))
        weights[competing] = master.weights.clip(0, 1)
        weights[base] = 1 - np.bincount(block, weights[competing], self._block_count)
        prices = with_valid_signs(rows, master.prices * cost_unit / row_units)
        hit_box = bool(np.any(master.misses > _FEASIBILITY_TOLERANCE * _MAGNIFICATION))
        return _Combination(columns, weights, prices, hit_box)

    def _raw_solution(
        self, cost: Floats, prices_by_round: list[Floats], master: _Combination, best: GreedyPolicy, finished: bool
    ) -> RawSolution:
        """Add up the columns' occupation measures. To save memory, their policies are recomputed from their prices."""
        entries = (master.weights, (master.columns.round, master.columns.block))
        weights_by_round = sparse.csr_array(entries, (len(prices_by_round), self._block_count)).toarray()
        weights_by_round = np.where(weights_by_round > _NEGLIGIBLE_WEIGHT, weights_by_round, 0.0)
        occupation = np.zeros(self._mdp.pair_count)
        for block_weights, prices in zip(weights_by_round, prices_by_round, strict=True):
            if block_weights.any():
                policy = self._price(cost, prices).pairs
                occupation[policy] += block_weights[self._block_of_state] * self._induction.forward(policy)
        pairs = np.flatnonzero(occupation)
        return RawSolution(pairs, occupation[pairs], master.prices, finished, best=best, is_polished=True)


def _as_matrix(rows: Sequence[Row]) -> sparse.csr_array:
    """Return the rows' amounts as a sparse matrix, with a row for each pair and a column for each limit."""
    pair_count = len(rows[0].amounts)
    index = index_type(pair_count * len(rows))
    pairs = [np.flatnonzero(row.amounts != 0).astype(index) for row in rows]
    amounts = np.concatenate([row.amounts[used] for row, used in zip(rows, pairs, strict=True)])
    first = np.cumsum([0, *map(len, pairs)], dtype=index)
    return sparse.csc_array((amounts, np.concatenate(pairs), first), (pair_count, len(rows))).tocsr()


def _dual_value(rows: Sequence[Row], block_totals: Floats, prices: Floats) -> float:
    """Return the Lagrangian of these blocks' policies. It is a lower bound if they are the best at these prices."""
    return float((block_totals @ np.append(1.0, prices)).sum()) - lagrangian_offset(rows, prices)


def _improved_blocks(savings: Floats, prices: Floats, block_cost: float) -> Ints:
    """Return the blocks whose `savings`, in cost and in each limit, are worth more than rounding at these prices."""
    weights = np.append(1.0, prices)
    return np.flatnonzero(savings @ weights > _GAIN_TOLERANCE * (block_cost + np.abs(savings) @ np.abs(weights)))


def _width_factor(hit_box: bool, has_new_columns: bool, gain: float, predicted_gain: float) -> float:
    """Widen the box if it held back a step that the master predicted well. Narrow it after a poor prediction."""
    if hit_box and (not has_new_columns or gain > _GOOD_STEP * predicted_gain):
        is_excellent = not has_new_columns or gain > _EXCELLENT_STEP * predicted_gain
        return 4.0 if is_excellent else 2.0
    if gain < _POOR_STEP * predicted_gain:
        return 0.5
    return 1.0
