"""Nature's problem: the probabilities within their intervals that make each pair's expected cost greatest.

Given the values v, outcome j of a row is worth g(j) = c(j) + β(j)·v(next state of j), and nature solves

    max Σ p(j)·g(j)   subject to   low ≤ p ≤ high  and  Σ p = 1.

This is a continuous knapsack problem. Every outcome gets its low bound, and the spare probability goes to the outcomes
in decreasing order of g, each up to its high bound. A row is optimal unless some probability can move from one outcome
to a dearer one. That test needs no sorting, and few rows fail it once the values have nearly converged.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints, compact, join_ranges, pick
from lpmdp.base.concurrency import cached_property, run_in_two_threads
from lpmdp.dp.induction import has_large_stages
from lpmdp.dp.sweeps import is_worth_compiling
from lpmdp.mdp.intervals import UncertainRows
from lpmdp.mdp.kernel import SparseKernel, index_type
from lpmdp.mdp.model import MDP, Values

# Rows are processed in batches of about this many outcomes, so that the work stays in the processor's cache.
_BATCH_OUTCOMES = 1 << 16
# Spare probability up to this size is only the rounding of a sum, and must not make an outcome possible.
_NO_SPARE = 2 * float(np.finfo(float).eps)


def uncertain_rows(mdp: MDP) -> UncertainRows:
    """Return the intervals of an MDP that is known to have them."""
    assert mdp.uncertain is not None
    return mdp.uncertain


def rows_of_pairs(uncertain: UncertainRows, pairs: Ints) -> Ints:
    """Return nature's rows for these pairs, one pair after another."""
    if uncertain.has_row_per_pair:
        return pairs
    first = np.searchsorted(uncertain.pair, pairs)
    return join_ranges(first, np.searchsorted(uncertain.pair, pairs, side="right") - first)


def entries_of_pairs(uncertain: UncertainRows, pairs: Ints) -> Ints:
    """Return the positions of the outcomes of these pairs, one pair after another."""
    rows = rows_of_pairs(uncertain, pairs)
    return join_ranges(uncertain.first[rows], uncertain.first[rows + 1] - uncertain.first[rows])


@dataclass(eq=False)
class _Batch:
    """Rows with equally many outcomes. Each row is a column of the two-dimensional arrays."""

    rows: Ints
    entries: Ints
    next_state: Ints
    low: Floats
    high: Floats
    probability: Floats
    cost: Floats | None
    """The cost of each outcome, or None if no cost varies by outcome."""
    stop_probability: Floats | None
    """1 − β for each outcome, or None if the whole model has one discount factor."""

    def improve(self, amounts: Floats) -> Ints:
        """Solve again each row in which probability can move to a dearer outcome, and return those columns."""
        cheapest_giver = np.where(self.probability > self.low, amounts, np.inf).min(axis=0)
        dearest_taker = np.where(self.probability < self.high, amounts, -np.inf).max(axis=0)
        columns = np.flatnonzero(dearest_taker > cheapest_giver)
        if len(columns):
            parts = (array.take(columns, axis=1) for array in (amounts, self.low, self.high))
            self.probability[:, columns] = _fill_dearest_first(*parts)
        return columns


def _fill_dearest_first(amounts: Floats, low: Floats, high: Floats) -> Floats:
    """Solve the knapsack problem of each column."""
    count = amounts.shape[1]
    order = np.argsort(-amounts, axis=0, kind="stable") * count + np.arange(count)
    width = high - low
    ranked_width = width.take(order)
    ranked_spare = np.empty_like(width)
    ranked_spare[0] = 1 - low.sum(axis=0)
    ranked_spare[1:] = ranked_spare[0] - np.cumsum(ranked_width[:-1], axis=0)
    ranked_spare[ranked_spare <= _NO_SPARE] = 0
    spare = np.empty_like(width)
    spare.put(order, ranked_spare)
    return np.clip(low + spare, low, high)


class Nature:
    """Nature's current choice of every row. It starts at the plain probabilities, and `respond` improves it."""

    def __init__(self, mdp: MDP, confidence: float) -> None:
        self.mdp = mdp
        self._uncertain = uncertain_rows(mdp)
        self._low, self._high = self._uncertain.bounds(confidence)
        self.probability = np.array(self._uncertain.probability)
        """The probability of each outcome."""
        varies_in_time = self._uncertain.duration is not None
        self._cost = None
        if varies_in_time or self._uncertain.cost_deviation is not None:
            self._cost = self._uncertain.outcome_costs(mdp)
        self._stop = None
        if varies_in_time or len(compact(mdp.stop_probability)) > 1:
            self._stop = self._uncertain.outcome_stops(mdp)
        self._is_compiled = is_worth_compiling(mdp.kernel)

    @cached_property
    def _batches(self) -> list[_Batch]:
        return list(self._split_into_batches())

    def _split_into_batches(self) -> Iterator[_Batch]:
        uncertain = self._uncertain
        lengths = np.diff(uncertain.first)
        order = np.argsort(lengths, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1):
            length = int(lengths[group[0]])
            size = max(_BATCH_OUTCOMES // length, 1)
            for start in range(0, len(group), size):
                rows = group[start : start + size]
                entries = uncertain.first[rows] + np.arange(length)[:, None]
                yield _Batch(
                    rows,
                    entries,
                    uncertain.next_state.take(entries).astype(np.intp),
                    self._low.take(entries),
                    self._high.take(entries),
                    self.probability.take(entries),
                    None if self._cost is None else self._cost.take(entries),
                    None if self._stop is None else self._stop.take(entries),
                )

    def respond(self, values: Values) -> Floats:
        """Make every row the worst for these values. Return each pair's Q-value, measured from the values' level."""
        mdp = self.mdp
        uncertain = self._uncertain
        ahead = values.relative
        if self._stop is None:
            ahead = ahead - mdp.stop_probability[0] * (values.level + ahead)
        solve_rows = self._solve_compiled if self._is_compiled else self._solve_in_batches
        by_row = solve_rows(float(values.level), ahead)
        q = by_row if uncertain.has_row_per_pair else np.bincount(uncertain.pair, uncertain.weight * by_row)
        return q + mdp.cost if self._cost is None else q

    def _solve_in_batches(self, level: float, ahead: Floats) -> Floats:
        """Solve every row with NumPy, and return its expected amount."""
        by_row = np.empty(len(self._uncertain.pair))
        for batch in self._batches:
            amounts = ahead.take(batch.next_state)
            if batch.stop_probability is not None:
                amounts -= batch.stop_probability * (level + amounts)
            if batch.cost is not None:
                amounts += batch.cost
            changed = batch.improve(amounts)
            self.probability[batch.entries[:, changed]] = batch.probability[:, changed]
            by_row[batch.rows] = np.einsum("ij,ij->j", batch.probability, amounts)
        return by_row

    def _solve_compiled(self, level: float, ahead: Floats) -> Floats:
        """Solve every row in a compiled loop, half of them in a second thread, and return its expected amount."""
        by_row = np.empty(len(self._uncertain.pair))
        halves = (slice(0, len(by_row) // 2), slice(len(by_row) // 2, len(by_row)))
        run_in_two_threads([partial(self._solve_range, rows, level, ahead, by_row[rows]) for rows in halves])
        return by_row

    def _solve_range(self, rows: slice, level: float, ahead: Floats, by_row: Floats) -> None:
        """Solve a range of rows in a compiled loop, and write their expected amounts into `by_row`."""
        from lpmdp.robust.compiled import respond

        first = self._uncertain.first[rows.start : rows.stop + 1]
        outcomes = (self._uncertain.next_state, self._low, self._high, self._cost, self._stop)
        respond(first, *outcomes, level, ahead, _NO_SPARE, self.probability, by_row)

    @property
    def can_respond_by_stage(self) -> bool:
        """Whether the model has a horizon, and is large enough for the compiled loop that `respond_in_stage` uses."""
        return self._is_compiled and has_large_stages(self.mdp) and self._stop is not None

    def respond_in_stage(self, pairs: slice, values: Floats) -> Floats:
        """Make the rows of one stage's pairs the worst for the later stages' `values`, and return their Q-values."""
        uncertain = self._uncertain
        rows = slice(*np.searchsorted(uncertain.pair, np.array([pairs.start, pairs.stop], uncertain.pair.dtype)))
        q = np.empty(rows.stop - rows.start)
        self._solve_range(rows, 0.0, values, q)
        if not uncertain.has_row_per_pair:
            q = np.bincount(uncertain.pair[rows] - pairs.start, uncertain.weight[rows] * q)
        return q + self.mdp.cost[pairs] if self._cost is None else q

    def markov_chain(self, policy: Ints) -> MDP:
        """Return the chain of a policy, which is one pair for each state, at nature's current rows."""
        mdp = self.mdp
        uncertain = self._uncertain
        rows = rows_of_pairs(uncertain, policy)
        lengths = uncertain.first[rows + 1] - uncertain.first[rows]
        entries = join_ranges(uncertain.first[rows], lengths)
        probability = self.probability.take(entries)
        first = np.append(0, np.cumsum(lengths))
        if not uncertain.has_row_per_pair:
            probability *= np.repeat(uncertain.weight[rows], lengths)
            first = first[np.append(np.searchsorted(uncertain.pair[rows], policy), len(rows))]

        cost = mdp.cost.take(policy)
        if self._cost is not None:
            cost = np.add.reduceat(probability * self._cost.take(entries), first[:-1])
        stop = pick(mdp.stop_probability, policy)
        if self._stop is not None and uncertain.duration is not None:
            # Each outcome has its own discount, so the kernel's row is weighted by the discount factors.
            stop = np.add.reduceat(probability * self._stop.take(entries), first[:-1])
            probability *= 1 - self._stop.take(entries)
            totals = np.repeat(np.add.reduceat(probability, first[:-1]), np.diff(first))
            np.divide(probability, totals, out=probability, where=totals > 0)

        index = index_type(len(entries))
        columns = uncertain.next_state.take(entries).astype(index, copy=False)
        matrix = sparse.csr_array((probability, columns, first.astype(index)), shape=(mdp.state_count,) * 2)
        matrix.eliminate_zeros()
        return MDP(
            first_pair=np.arange(mdp.state_count + 1),
            cost=cost,
            kernel=SparseKernel(matrix),
            stop_probability=stop,
            duration=pick(mdp.duration, policy),
            measures={},
            states=mdp.states,
            actions=mdp.actions,
            action=None,
            start=mdp.start,
            objective=mdp.objective,
            rate_factor=mdp.rate_factor,
            stages=mdp.stages,
        )
