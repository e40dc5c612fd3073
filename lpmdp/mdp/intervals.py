"""Transition probabilities that are known only within intervals, or only from counts of observed transitions.

`StatedRows` holds the probabilities as the user stated them, each once. `UncertainRows` lays them out over the pairs of
an MDP, where one stated row may serve many pairs: it recurs in each period of a horizon, and a row of wear follows
every treatment that leaves its grade.

A count of k among the n observations of a row gives the two-sided Clopper-Pearson interval

    low = B(α / 2; k, n − k + 1),    high = B(1 − α / 2; k + 1, n − k),

in which B is the quantile of the beta distribution, low is 0 if k = 0, and high is 1 if k = n. With m intervals and
α = (1 − confidence) / m, all of them hold together with at least that confidence, by Bonferroni's inequality.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints, constant
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError
from lpmdp.mdp.kernel import check_size, index_type
from lpmdp.mdp.labels import Labels

if TYPE_CHECKING:
    from lpmdp.mdp.model import MDP

DEFAULT_CONFIDENCE = 0.9
"""The probability with which the intervals from counts all hold together, unless the user gives another."""
PRIOR_OBSERVATIONS = 1.0
"""Perks's Dirichlet prior adds this many observations to each row, shared equally among its listed transitions.

A fixed count for each transition would outweigh thin data in a long row.
"""
# A gamma variate with a small shape can underflow to 0. This floor keeps each row's total above 0.
_LEAST_GAMMA = 1e-100
# A table with a cell for every case of counts is quicker than a sort. Up to this size it takes under 100 MB.
_MAX_TABULATED_CASES = 5_000_000


@dataclass(frozen=True, eq=False)
class StatedRows:
    """The listed transitions of each row, with either their intervals or their counts."""

    first: Ints
    """The entries of row r are those from `first[r]` up to `first[r + 1]`. No row is empty."""
    next_state: Ints
    probability: Floats
    """The plain probabilities. A row that has none holds a point inside its intervals."""
    states: Labels
    state: Ints
    """The state of each row."""
    actions: Labels | None = None
    action: Ints | None = None
    """The action of each row, or None if the rows do not depend on the action."""
    low: Floats | None = None
    high: Floats | None = None
    counts: Floats | None = None
    no_nominal: str | None = None
    """The error for a use that needs plain probabilities, if some row has none."""
    fault: str | None = None
    """The error for a use that needs the uncertainty, if columns beside the probabilities do not state one.

    Such columns may mean something else altogether, so they are no error for any other use.
    """

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.first)

    @property
    def interval_count(self) -> int:
        """The number of probabilities that are listed in a row of two or more."""
        return int(self.sizes[self.sizes > 1].sum())

    def bounds(self, confidence: float = DEFAULT_CONFIDENCE) -> tuple[Floats, Floats]:
        """Return the least and the greatest value of each probability. Only counts use the `confidence`."""
        if self.fault is not None:
            raise InputError(self.fault)
        if self.counts is None:
            assert self.low is not None and self.high is not None
            return self.low, self.high
        if not 0 < confidence < 1:
            raise InputError(f"confidence is {confidence}, but it must be above 0 and below 1. For 90%, write 0.9.")
        known = self._last_bounds.get(confidence)
        if known is not None:
            return known
        error_rate = (1 - confidence) / max(self.interval_count, 1)
        low, high = clopper_pearson(self.counts, self._row_totals(self.counts), error_rate)
        # A row's only transition is certain, however few times it was seen.
        low[self.first[:-1][self.sizes == 1]] = 1
        low.flags.writeable = False
        high.flags.writeable = False
        self._last_bounds.clear()
        self._last_bounds[confidence] = (low, high)
        return low, high

    @cached_property
    def _last_bounds(self) -> dict[float, tuple[Floats, Floats]]:
        """The bounds last computed from the counts, by confidence. A solve and its checks share them."""
        return {}

    def draw(self, random: np.random.Generator) -> Floats:
        """Draw every row's probabilities from their Dirichlet posterior."""
        if self.fault is not None:
            raise InputError(self.fault)
        if self.counts is None:
            raise InputError("intervals have no distribution to draw from. Give counts of the transitions instead.")
        prior_counts = np.repeat(PRIOR_OBSERVATIONS / self.sizes, self.sizes)
        gammas = np.maximum(random.standard_gamma(self.counts + prior_counts), _LEAST_GAMMA)
        return gammas / self._row_totals(gammas)

    def names(self) -> list[str]:
        """Name each probability, as in `P(failed | worn, run)`."""
        states = self.states.texts
        conditions = [str(states[state]) for state in self.state.tolist()]
        if self.actions is not None and self.action is not None:
            actions = [self.actions.texts[action] for action in self.action.tolist()]
            conditions = [f"{state}, {action}" for state, action in zip(conditions, actions, strict=True)]
        rows = np.repeat(np.arange(len(conditions)), self.sizes).tolist()
        names = []
        seen: dict[str, int] = {}
        for row, next_state in zip(rows, self.next_state.tolist(), strict=True):
            name = f"P({states[next_state]} | {conditions[row]})"
            seen[name] = seen.get(name, 0) + 1
            names.append(name if seen[name] == 1 else f"{name}, outcome {seen[name]}")
        return names

    def _row_totals(self, amounts: Floats) -> Floats:
        """Return, for each entry, the total of its row."""
        return np.repeat(np.add.reduceat(amounts, self.first[:-1]), self.sizes)


def clopper_pearson(successes: Floats, trials: Floats, error_rate: float) -> tuple[Floats, Floats]:
    """Return two-sided intervals for binomial probabilities, each of which misses with at most this `error_rate`."""
    # SciPy's special functions are slow to import, and most models do not need them.
    from scipy.special import betainccinv, betaincinv

    # The quantiles are slow, and a large model repeats a few cases.
    seen, others, case_of = _distinct_cases(successes, trials - successes)
    low = np.where(seen > 0, betaincinv(np.maximum(seen, 1), others + 1, error_rate / 2), 0.0)
    high = np.where(others > 0, betainccinv(seen + 1, np.maximum(others, 1), error_rate / 2), 1.0)
    return low[case_of], high[case_of]


def _distinct_cases(first: Floats, second: Floats) -> tuple[Floats, Floats, Ints]:
    """Return both parts of each distinct pair of whole numbers, and each given pair's position among those."""
    width = second.max() + 1
    if (first.max() + 1) * width > _MAX_TABULATED_CASES:
        # A complex number holds both parts, so that one sort finds the distinct pairs.
        cases, case_of = np.unique(first + 1j * second, return_inverse=True)
        return cases.real, cases.imag, case_of
    keys = (first * width + second).astype(np.intp)
    is_present = np.zeros(keys.max() + 1, dtype=bool)
    is_present[keys] = True
    distinct_first, distinct_second = np.divmod(np.flatnonzero(is_present), width)
    return distinct_first, distinct_second, (np.cumsum(is_present) - 1)[keys]


@dataclass(frozen=True, eq=False)
class UncertainRows:
    """The uncertain transitions of an MDP's pairs.

    A pair usually has one row. If its action first has a random effect whose probabilities are known, it has a row for
    each effect, and its transition probabilities are the weighted mean of those rows.

    Amounts that vary by outcome are kept as deviations from the pair's own amounts in the MDP. Their expectation under
    the plain probabilities is therefore 0.
    """

    stated: StatedRows
    first: Ints
    """The entries of row r are those from `first[r]` up to `first[r + 1]`. No row is empty."""
    pair: Ints
    """The pair of each row. It never decreases, and every pair has a row."""
    weight: Floats
    """The probability that its pair follows each row."""
    source: Ints
    """Each entry's position among the stated probabilities."""
    next_state: Ints
    """Each entry's next state. Two entries of a row may share one."""
    cost_deviation: Floats | None = None
    measure_deviations: Mapping[str, Floats] = field(default_factory=dict)
    duration: Floats | None = None
    """Each entry's time until the next decision, or None if that depends on the pair alone."""

    @classmethod
    def of(cls, stated: StatedRows) -> "UncertainRows":
        """Return the layout in which each pair has a stated row of its own."""
        count = len(stated.sizes)
        source = np.arange(len(stated.next_state))
        return cls(stated, stated.first, np.arange(count), constant(1, count), source, stated.next_state)

    @property
    def has_nominal(self) -> bool:
        """Whether every row has plain probabilities."""
        return self.stated.no_nominal is None

    @property
    def has_row_per_pair(self) -> bool:
        return len(self.pair) == self.pair[-1] + 1

    @property
    def fits_table(self) -> bool:
        """Whether a `table` model, which has one row of probabilities for each pair, can hold the uncertainty."""
        return self.stated.fault is None and self.has_row_per_pair

    @property
    def interval_count(self) -> int:
        """The number of uncertain probabilities in the whole model, which no rule or horizon changes."""
        return self.stated.interval_count

    @cached_property
    def is_as_stated(self) -> bool:
        """Whether every stated row serves exactly one pair, and in the stated order."""
        return self.has_row_per_pair and np.array_equal(self.source, np.arange(len(self.stated.next_state)))

    @property
    def probability(self) -> Floats:
        return self.stated.probability if self.is_as_stated else self.stated.probability[self.source]

    @property
    def counts(self) -> Floats | None:
        return None if self.stated.counts is None else self.stated.counts[self.source]

    @cached_property
    def row_of_entry(self) -> Ints:
        return np.repeat(np.arange(len(self.pair)), np.diff(self.first))

    @cached_property
    def pair_of_entry(self) -> Ints:
        return self.pair[self.row_of_entry]

    def bounds(self, confidence: float = DEFAULT_CONFIDENCE) -> tuple[Floats, Floats]:
        """Return the least and the greatest probability of each entry. Only counts use the `confidence`."""
        low, high = self.stated.bounds(confidence)
        if self.is_as_stated:
            return low, high
        return low[self.source], high[self.source]

    def draw(self, random: np.random.Generator) -> Floats:
        """Draw the stated probabilities from their posterior. Index the result by `source` to get each entry's."""
        return self.stated.draw(random)

    def outcome_costs(self, mdp: "MDP") -> Floats:
        """Return the whole cost of each entry's outcome, with any terminal cost."""
        costs = mdp.cost[self.pair_of_entry]
        return costs if self.cost_deviation is None else costs + self.cost_deviation

    def outcome_measures(self, mdp: "MDP") -> dict[str, Floats]:
        """Return each measure's amount in each entry's outcome."""
        return {
            name: amounts[self.pair_of_entry] + self.measure_deviations.get(name, 0.0)
            for name, amounts in mdp.measures.items()
        }

    def outcome_stops(self, mdp: "MDP") -> Floats:
        """Return 1 − β for each entry's outcome."""
        if self.duration is None or mdp.objective.criterion is not None:
            return mdp.stop_probability[self.pair_of_entry]
        return -np.expm1(-mdp.objective.rate * self.duration)

    def expectation(self, probability: Floats, amounts: Floats) -> Floats:
        """Return each pair's expectation of the entries' `amounts`, if the entries have these probabilities."""
        return np.bincount(self.pair, self.weight * np.add.reduceat(probability * amounts, self.first[:-1]))

    def select_rows(self, rows: Ints, pair: Ints, weight: Floats) -> "UncertainRows":
        """Return the layout that has these `rows`, which may repeat, with a new `pair` and `weight` for each."""
        sizes = np.diff(self.first)[rows]
        first = np.append(0, np.cumsum(sizes))
        check_size(first[-1])
        entries = np.arange(first[-1]) + np.repeat(self.first[rows] - first[:-1], sizes)
        return UncertainRows(
            stated=self.stated,
            first=first,
            pair=pair,
            weight=weight,
            source=self.source[entries],
            next_state=self.next_state[entries],
            cost_deviation=None if self.cost_deviation is None else self.cost_deviation[entries],
            measure_deviations={name: amounts[entries] for name, amounts in self.measure_deviations.items()},
            duration=None if self.duration is None else self.duration[entries],
        )

    def keep_pairs(self, kept: Ints) -> "UncertainRows":
        """Return the layout for an MDP that has only the `kept` pairs, which are in increasing order."""
        position = np.full(self.pair[-1] + 1, -1)
        position[kept] = np.arange(len(kept))
        rows = np.flatnonzero(position[self.pair] >= 0)
        return self.select_rows(rows, position[self.pair[rows]], self.weight[rows])

    def unroll(self, single: "MDP", periods: int, terminal: Floats) -> "UncertainRows":
        """Repeat the rows of the `single` period's MDP in every period. The last period's also pay `terminal`."""
        rows = np.tile(np.arange(len(self.pair)), periods)
        period_of_row = np.repeat(np.arange(periods), len(self.pair))
        unrolled = self.select_rows(rows, self.pair[rows] + single.pair_count * period_of_row, self.weight[rows])
        next_period = np.minimum(period_of_row + 1, periods - 1)[unrolled.row_of_entry]
        deviation = unrolled.cost_deviation
        if np.ptp(terminal) > 0:
            deviation = np.zeros(len(unrolled.source)) if deviation is None else deviation
            surprise = terminal[self.next_state] - single.kernel.expect(terminal)[self.pair_of_entry]
            deviation[-len(surprise) :] += (1 - single.stop_probability[self.pair_of_entry]) * surprise
        next_state = unrolled.next_state + single.state_count * next_period
        return replace(unrolled, next_state=next_state, cost_deviation=deviation)

    def matrix(self, probability: Floats, state_count: int) -> sparse.csr_array:
        """Return each pair's transition probabilities, if the entries have these."""
        index = index_type(max(len(probability), state_count))
        first = np.append(0, np.cumsum(np.bincount(self.pair_of_entry))).astype(index)
        entries = (self.weight[self.row_of_entry] * probability, self.next_state.astype(index), first)
        return sparse.csr_array(entries, shape=(len(first) - 1, state_count))


def require_nominal(mdp: "MDP") -> None:
    """Refuse an MDP that has no plain probabilities, whose kernel holds only a point inside its intervals."""
    if mdp.uncertain is not None and mdp.uncertain.stated.no_nominal is not None:
        raise InputError(mdp.uncertain.stated.no_nominal)
