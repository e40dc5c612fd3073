"""The robust Bellman operator, written again for the checks so that it shares no code with the solver.

Nature chooses the probabilities p of each state-action pair's outcomes, within low ≤ p ≤ high and Σ p = 1. Outcome j
has a cost c(j), a discount factor β(j) and a next state. The robust Bellman equation (Iyengar, 2005) is

    v(s) = min over a of  max over p of  Σ p(j)·(c(j) + β(j)·v(next state of j)).

The inner maximum of Σ p(j)·g(j) is a linear program. It is evaluated here through its dual,

    min over μ of  μ + Σ high(j)·max(g(j) − μ, 0) − Σ low(j)·max(μ − g(j), 0),

in which every μ gives an upper bound. The best μ is the amount g of the outcome at which nature's spare probability,
1 − Σ low, runs out when it is given to the largest amounts first.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpmdp.base.arrays import Floats, Ints, join_ranges
from lpmdp.checks.bellman import UNIT_ROUNDOFF
from lpmdp.mdp.model import MDP, Values

# Beyond one addition for each outcome, this many roundings cover an outcome's amount and its term in the dual.
_EXTRA_ROUNDINGS = 10
# Rows are processed in batches of about this many outcomes, which keeps the work in the processor's cache.
_BATCH_OUTCOMES = 1 << 15
# A large model is taken in parts of about this many outcomes, so that no temporary array is as large as the model.
_PART_OUTCOMES = 1 << 18
# Comparing every two outcomes of a row is quicker than sorting them, if it has at most this many.
_LONGEST_UNSORTED_ROW = 12
# A width that is more than any spare probability.
_UNLIMITED_WIDTH = 2.0
# A pair is brief if its discount is at most this share of the largest. It would widen the bounds a thousandfold.
_BRIEF = 1e-3
# A run of brief pairs that is longer than this is taken for a cycle.
_LONGEST_BRIEF_RUN = 200
# The count of brief steps ahead need only fall by half a step along each brief pair, so it need not converge further.
_STEP_COUNT_TOLERANCE = 0.5


@dataclass(frozen=True, eq=False)
class IntervalRows:
    """The rows from which nature chooses, for some state-action pairs.

    A pair normally has one row. If it has several, one of them is drawn with fixed probabilities, and nature chooses
    within each separately. The arrays from `state` onwards have an entry for each outcome.
    """

    first_row: Ints
    """The rows of pair i are those from `first_row[i]` up to `first_row[i + 1]`."""
    weight: Floats
    """The fixed probability of each row, given its pair."""
    first: Ints
    """The outcomes of row r are those from `first[r]` up to `first[r + 1]`."""
    state: Ints
    next_state: Ints
    low: Floats
    high: Floats
    cost: Floats
    stop_probability: Floats
    """1 − β."""

    @classmethod
    def read(cls, mdp: MDP, confidence: float) -> "IntervalRows":
        """Read the rows of every pair of an MDP. `confidence` applies if its intervals come from counts."""
        uncertain = mdp.uncertain
        assert uncertain is not None
        low, high = uncertain.bounds(confidence)
        row_state = mdp.state_of(uncertain.pair)
        return cls(
            first_row=np.append(0, np.cumsum(np.bincount(uncertain.pair, minlength=mdp.pair_count))),
            weight=uncertain.weight,
            first=uncertain.first,
            state=np.repeat(row_state, np.diff(uncertain.first)),
            next_state=uncertain.next_state,
            low=low,
            high=high,
            cost=uncertain.outcome_costs(mdp),
            stop_probability=uncertain.outcome_stops(mdp),
        )

    def entries_of(self, pairs: Ints) -> Ints:
        """Return the positions of the outcomes of these pairs, one pair after another."""
        return _ranges(self.first, _ranges(self.first_row, pairs)[0])[0]

    def take(self, pairs: Ints) -> "IntervalRows":
        """Return the rows of only these pairs."""
        rows, first_row = _ranges(self.first_row, pairs)
        entries, first = _ranges(self.first, rows)
        return IntervalRows(
            first_row=first_row,
            weight=self.weight[rows],
            first=first,
            state=self.state[entries],
            next_state=self.next_state[entries],
            low=self.low[entries],
            high=self.high[entries],
            cost=self.cost[entries],
            stop_probability=self.stop_probability[entries],
        )

    def between(self, first_pair: int, end_pair: int) -> "IntervalRows":
        """Return the rows of a range of pairs, without copying their outcomes."""
        first_row = self.first_row[first_pair : end_pair + 1]
        first = self.first[first_row[0] : first_row[-1] + 1]
        entries = slice(first[0], first[-1])
        return IntervalRows(
            first_row=first_row - first_row[0],
            weight=self.weight[first_row[0] : first_row[-1]],
            first=first - first[0],
            state=self.state[entries],
            next_state=self.next_state[entries],
            low=self.low[entries],
            high=self.high[entries],
            cost=self.cost[entries],
            stop_probability=self.stop_probability[entries],
        )

    def by_parts(self, compute: Callable[["IntervalRows"], tuple[Floats, ...]]) -> list[Floats]:
        """Compute some arrays for consecutive ranges of the pairs, and join each array's parts."""
        pair_count = len(self.first_row) - 1
        part_count = min(len(self.low) // _PART_OUTCOMES + 1, pair_count)
        ends = np.arange(part_count + 1) * pair_count // part_count
        parts = [compute(self.between(first, end)) for first, end in itertools.pairwise(ends.tolist())]
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def sum_by_row(self, by_outcome: Floats) -> Floats:
        return np.add.reduceat(by_outcome, self.first[:-1])

    def mean_by_pair(self, by_row: Floats) -> Floats:
        if len(by_row) == len(self.first_row) - 1:
            return by_row
        return np.add.reduceat(self.weight * by_row, self.first_row[:-1])

    def expect(self, probabilities: Floats, amounts: Floats) -> Floats:
        """Return each pair's expectation of the outcomes' `amounts`, under these probabilities."""
        return self.mean_by_pair(self.sum_by_row(probabilities * amounts))

    def advantages(self, values: Values) -> Floats:
        """Return c + β·v(next state) − v(state) for each outcome, in a form that stays accurate as β nears 1."""
        change, discounted_away = self._terms(values)
        return self.cost + change - discounted_away

    def advantages_with_magnitudes(self, values: Values) -> tuple[Floats, Floats]:
        """Also return the sum of the absolute terms of each advantage, to which its rounding error is proportional."""
        change, discounted_away = self._terms(values)
        return self.cost + change - discounted_away, np.abs(self.cost) + np.abs(change) + np.abs(discounted_away)

    def _terms(self, values: Values) -> tuple[Floats, Floats]:
        """Return v(next state) − v(state) and (1 − β)·v(next state) for each outcome."""
        ahead = values.relative.take(self.next_state)
        # After the last period, the next state's relative value would only add rounding.
        ahead[self._final_outcomes] = 0
        return ahead - values.relative.take(self.state), self.stop_probability * (values.level + ahead)

    @cached_property
    def _final_outcomes(self) -> Ints:
        return np.flatnonzero(self.stop_probability == 1)

    def maximise(self, amounts: Floats) -> Floats:
        """Return the greatest expectation of `amounts` that nature can reach for each pair."""
        greatest = np.empty(len(self.first) - 1)
        for batch in self._batches:
            greatest[batch.rows] = batch.maximise(amounts[batch.entries])
        return self.mean_by_pair(greatest)

    def maximise_with_error(self, amounts: Floats, magnitudes: Floats) -> tuple[Floats, Floats]:
        """Return the result of `maximise`, and a bound on its rounding error given the amounts' `magnitudes`."""
        greatest = np.empty(len(self.first) - 1)
        error = np.empty(len(self.first) - 1)
        for batch in self._batches:
            found = batch.maximise_with_error(amounts[batch.entries], magnitudes[batch.entries])
            greatest[batch.rows], error[batch.rows] = found
        if len(greatest) >= len(self.first_row):
            error += (np.diff(self.first_row).max() + 1) * UNIT_ROUNDOFF * np.abs(greatest)
        return self.mean_by_pair(greatest), self.mean_by_pair(error)

    @cached_property
    def _batches(self) -> list["_Batch"]:
        return list(self._split_by_length())

    def _split_by_length(self) -> Iterator["_Batch"]:
        lengths = np.diff(self.first)
        order = np.argsort(lengths, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1):
            length = int(lengths[group[0]])
            batch_size = max(_BATCH_OUTCOMES // length, 1)
            for start in range(0, len(group), batch_size):
                rows = group[start : start + batch_size]
                entries = self.first[rows] + np.arange(length)[:, None]
                low = self.low[entries]
                high = self.high[entries]
                # A high bound of 1 follows from the other bounds, so such an outcome can take all that is spare.
                width = np.where((high >= 1) & (low < 1), _UNLIMITED_WIDTH, high - low)
                yield _Batch(rows, entries, low, high, width, 1 - low.sum(axis=0))


def _ranges(first: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """Join the ranges from `first[i]` up to `first[i + 1]` for each chosen i. Also return where each one starts."""
    lengths = first[chosen + 1] - first[chosen]
    starts = np.append(0, np.cumsum(lengths))
    return join_ranges(first[chosen], lengths), starts


@dataclass(frozen=True, eq=False)
class _Batch:
    """Rows that have equally many outcomes. Each row is a column of the two-dimensional arrays."""

    rows: Ints
    entries: Ints
    low: Floats
    high: Floats
    width: Floats
    spare: Floats
    """The probability that is left for nature to place once every outcome has its low bound."""

    def maximise(self, amounts: Floats) -> Floats:
        multiplier = self._multiplier(amounts, self.spare)
        excess = amounts - multiplier
        return multiplier + (np.where(excess > 0, self.high, self.low) * excess).sum(axis=0)

    def maximise_with_error(self, amounts: Floats, magnitudes: Floats) -> tuple[Floats, Floats]:
        # The sums of probabilities are rounded, so the best multiplier is only known to lie between these two.
        roundings = (len(amounts) + _EXTRA_ROUNDINGS) * UNIT_ROUNDOFF
        margins = np.array([-2 * roundings, 2 * roundings])[:, None, None]
        multiplier, least_multiplier = self._multiplier(amounts, self.spare + margins)

        excess = amounts - multiplier
        weights = np.where(excess > 0, self.high, self.low)
        greatest = multiplier + (weights * excess).sum(axis=0)
        # Between the two multipliers, the slope of the dual objective is no more than the rounding of those sums.
        multiplier_error = 4 * roundings * (multiplier - least_multiplier)
        # An outcome that is surely cheaper than the multiplier stays at its low bound, and so does its error's weight.
        greatest_share = np.where(amounts + roundings * magnitudes < least_multiplier, self.low, self.high)
        magnitude = (greatest_share * magnitudes + weights * np.abs(excess)).sum(axis=0) + np.abs(multiplier)
        return greatest, roundings * magnitude + multiplier_error

    def _multiplier(self, amounts: Floats, spare: Floats) -> Floats:
        """Return the amount of the outcome at which the `spare` probability runs out, or 0 if nature has no choice."""
        width = self.width
        placed_before = np.zeros_like(width)
        if len(amounts) <= _LONGEST_UNSORTED_ROW:
            for other_amount, other_width in zip(amounts, width, strict=True):
                placed_before += other_width * (other_amount > amounts)
        else:
            order = np.argsort(-amounts, axis=0)
            amounts = np.take_along_axis(amounts, order, axis=0)
            width = np.take_along_axis(width, order, axis=0)
            np.cumsum(width[:-1], axis=0, out=placed_before[1:])
        receives = (width > 0) & (placed_before <= np.maximum(spare, 0))
        least = np.where(receives, amounts, np.inf).min(axis=-2)
        return np.where(np.isposinf(least), 0.0, least)


@dataclass(frozen=True)
class RobustWeights:
    """Adding k·(1 + `by_state`) to the values lowers each pair's advantage by k·`least` at least, and k·`most` at most.

    These weights turn a Bellman residual into a bound on the values, whichever rows nature chooses.
    """

    by_state: Floats
    least: Floats
    most: Floats

    def shift_below(self, advantages: Floats) -> Floats:
        """Return, for each pair, a k at which its advantage is still at least 0."""
        return advantages / np.where(advantages < 0, self.least, self.most)

    def shift_above(self, advantages: Floats) -> Floats:
        """Return, for each pair, a k at which its advantage is at most 0."""
        return advantages / np.where(advantages > 0, self.least, self.most)


def robust_weights(mdp: MDP, rows: IntervalRows) -> RobustWeights:
    """Choose the weights. A pair with little or no discount borrows weight from the steps that follow it."""
    stop = rows.stop_probability
    by_state = np.zeros(mdp.state_count)
    if mdp.stages is not None:
        by_state = np.repeat(np.arange(len(mdp.stages) - 2.0, -1, -1), np.diff(mdp.stages))
    elif stop.min() <= _BRIEF * stop.max():
        by_state = _borrowed_weights(mdp, rows)

    has_state_weights = by_state.any()

    def by_outcome(part: IntervalRows) -> Floats:
        stop = part.stop_probability
        if not has_state_weights:
            return stop
        return stop + by_state.take(part.state) - (1 - stop) * by_state.take(part.next_state)

    def extremes(part: IntervalRows) -> tuple[Floats, Floats]:
        weights = by_outcome(part)
        first_outcome = part.first[part.first_row[:-1]]
        return np.minimum.reduceat(weights, first_outcome), np.maximum.reduceat(weights, first_outcome)

    least, most = rows.by_parts(extremes)
    if mdp.stages is not None or np.array_equal(least, most):
        return RobustWeights(by_state, least, most)
    weights = by_outcome(rows)
    return RobustWeights(by_state, -rows.maximise(-weights), rows.maximise(weights))


def _borrowed_weights(mdp: MDP, rows: IntervalRows) -> Floats:
    """Weight each state by the greatest expected number of consecutive brief steps that can follow it."""
    least_stop = -rows.maximise(-rows.stop_probability)
    for brief in (least_stop <= _BRIEF * least_stop.max(), least_stop <= 0):
        if brief.all() or not brief.any():
            continue
        steps = np.zeros(mdp.state_count)
        for _ in range(_LONGEST_BRIEF_RUN):
            by_pair = np.where(brief, 1 + rows.maximise(steps[rows.next_state]), 0.0)
            more = np.maximum.reduceat(by_pair, mdp.first_pair[:-1])
            if (more - steps).max() <= _STEP_COUNT_TOLERANCE:
                # A pair that is not brief lends at most half of its weight.
                return steps * least_stop[~brief].min() / (2 * steps.max())
            steps = more
    return np.zeros(mdp.state_count)
