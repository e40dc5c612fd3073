"""Round the first period of a fleet's plan to whole assets.

The fleet's linear program is in expected numbers of assets, so its optimum may repair 2.4 decks. A work list must give
every real asset one action, at the asset's own size. Only the first period is rounded, because the plan is solved again
each period. (For a continuous-time class, "the first period" means the first step of that period.)

Interchangeable assets form a *group*, and an *option* is one action for one group. Let n[o] be the number of assets
that take option o. The best work list solves the two-stage mixed-integer program

    minimise    c·n + Q(n) − z
    subject to  the numbers n[o] of each group add up to the group's count of assets,
                n meets every limit that concerns the first period alone,
                n ≥ 0, and n is integer.

Here c·n is the cost of the first period. Q(n) is the optimal cost of the later periods, a linear program that starts
from the states to which n leads, and has what n leaves of each later limit. It is infinite if those limits cannot be
met. z is the optimal cost of the plan in fractions. The objective is the *rounding cost*: what whole assets add to z.
It is never negative, since the plan in fractions is a relaxation.

`Rounder.find_best` tries these steps in order:

1. Round the plan greedily. If that reproduces the plan, the plan was already in whole assets and is optimal.
2. For a small fleet, solve the program above directly, with the later periods as continuous variables.
3. For a larger fleet, or if step 2 finds no list that meets every limit, use Benders decomposition (Benders, 1962).
   Q is convex and piecewise linear, so the dual solution of the later periods at one n gives a *cut*: a linear lower
   bound that holds at every n. The master problem minimises the greatest of these bounds over integer n. Each list that
   it proposes is evaluated, which yields the next cut.
4. If neither method finds a list, use the greedy one, provided that it meets the first period's limits.

Step 3 departs from the published method in two ways. It stops after a fixed amount of work. And in a large fleet only a
*core* of groups may change, while the others keep their greedy actions. The search is then a heuristic, and its only
lower bound on the rounding cost is 0. Whichever step finds the list, its cost comes from evaluating it, not from a cut.
"""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, inner, max_abs
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import OutOfTime
from lpmdp.base.words import counted
from lpmdp.fleet.census import census_of
from lpmdp.mdp.answer import FarkasCertificate, Optimum
from lpmdp.mdp.equations import LinearRows, discounted_inflow, incidence
from lpmdp.mdp.limits import Row, lagrangian_cost, lagrangian_offset
from lpmdp.mdp.model import MDP, Values
from lpmdp.problems.common.capabilities import SolveContext

# Branch and bound grows quickly with the integer variables, so the direct program is for this many groups at most.
_MAX_DIRECT_GROUPS = 40
# Each node of the direct program solves all the later periods, so the whole MDP may have this many pairs at most.
_MAX_DIRECT_PAIRS = 5000
# Up to this many groups, the master problem is small enough to let every group change.
_MAX_GROUPS_WITHOUT_CORE = 500
# With more groups, only this many may change, which keeps the master problem quick whatever the fleet's size.
_CORE_SIZE = 120
# Each Benders iteration solves the later periods again, so their number is limited.
_MAX_ITERATIONS = 30
# A search within a core proves no bound, so it stops once it has a feasible list and iterations × pairs exceeds this.
_MAX_CORE_WORK = 50_000
# A list is optimal if it costs no more than a lower bound plus this share of the plan's gross cost.
_RELATIVE_GAP = 1e-8
# A list may exceed a first-period limit only by this much, which is floating-point error.
_LIMIT_TOLERANCE = 1e-12
# The integer solver's tolerance may admit a list that is just over a limit. The limits are then tightened by this share
# of their largest coefficient, and the solve is repeated.
_RETRY_MARGIN = 1e-6
# A planned number of assets this close to a whole number counts as that number.
_INTEGER_TOLERANCE = 1e-9
# A large planned number may also differ from a whole one by this share of itself, through floating-point error.
_RELATIVE_INTEGER_TOLERANCE = 1e-12

_ACTIVITY = "rounding the plan to whole assets"


@dataclass(frozen=True, eq=False)
class Options:
    """The integer variables: one option for each group of assets and each action that the group may take.

    Assets with the same MDP state and the same size are interchangeable, so they form one group. The state includes the
    class and the importance. The options of one group are consecutive.
    """

    group_of_lot: Ints
    """For each lot (a row of the inventory), its group."""
    assets_in_group: Ints
    """For each group, how many assets it has."""
    group: Ints
    """For each option, its group."""
    pair: Ints
    """For each option, its state-action pair. Groups that differ only in size share their pairs."""
    weight: Floats
    """For each option, the occupation measure that one asset adds to the pair: its size over its block's mean size."""

    @classmethod
    def of(cls, mdp: MDP) -> "Options":
        census = census_of(mdp)
        groups, group_of_lot = np.unique(np.column_stack([census.state, census.weight]), axis=0, return_inverse=True)
        state_of_group = groups[:, 0].astype(int)
        group = np.repeat(np.arange(len(groups)), mdp.choices[state_of_group])
        position_in_group = np.arange(len(group)) - np.searchsorted(group, group)
        return cls(
            group_of_lot=group_of_lot,
            assets_in_group=np.bincount(group_of_lot, census.count).astype(int),
            group=group,
            pair=mdp.first_pair[state_of_group][group] + position_in_group,
            weight=groups[group, 1],
        )

    def __len__(self) -> int:
        return len(self.group)

    @property
    def group_count(self) -> int:
        return len(self.assets_in_group)

    @cached_property
    def first_of_group(self) -> Ints:
        """For each group, the index of its first option."""
        return np.searchsorted(self.group, np.arange(self.group_count))

    def argmin_by_group(self, scores: Floats) -> Ints:
        """Return each group's option with the lowest score, given a score for every option."""
        return np.lexsort((scores, self.group))[self.first_of_group]


@dataclass(frozen=True)
class Rounding:
    """A work list in whole assets, with what is known about its cost."""

    counts: Floats
    """The number of assets that take each option. This is n in the module's description."""
    cost: float | None
    """What the list adds to the plan's present value. It is None if the later limits cannot be met after this list."""
    lower_bound: float = 0.0
    """No work list has a lower rounding cost than this."""
    stopped: bool = False
    """Whether the time limit ended the search before the list was proved optimal."""
    later: Optimum | None = field(default=None, compare=False, repr=False)
    """The optimum in fractions of the periods after the list, if they were solved."""


@dataclass(frozen=True)
class Cut:
    """A Benders cut, which is the affine function slope·n + constant of the counts n.

    An optimality cut is a lower bound on the rounding cost of every n. A feasibility cut is at most 0 for every n after
    which the later limits can be met.
    """

    slope: Floats
    constant: float
    is_feasibility_cut: bool = False


class Rounder:
    """Find and evaluate work lists for `optimum`, the optimal plan in fractions. `context` supplies the solvers."""

    def __init__(self, optimum: Optimum, context: SolveContext) -> None:
        mdp = optimum.plan.mdp
        assert mdp.stages is not None
        self.options = Options.of(mdp)
        self._optimum = optimum
        self._context = context
        self._mdp = mdp
        self._absolute_gap = _RELATIVE_GAP * optimum.plan.gross(mdp.cost)

        # The MDP lists its pairs in order of time, so those of the first period come first.
        self._first_period_pair_count = int(mdp.first_pair[mdp.stages[1]])
        self._first_period_pairs = slice(self._first_period_pair_count)
        self._first_transitions = mdp.kernel.take(np.arange(self._first_period_pair_count))

        # A "later" row involves some later period. It may involve the first too, as a budget with carry-over does.
        self._is_later_row = np.array(
            [row.amounts[self._first_period_pair_count :].any() for row in optimum.rows], dtype=bool
        )
        self._later_rows = list(itertools.compress(optimum.rows, self._is_later_row))
        self._first_period_rows = list(itertools.compress(optimum.rows, ~self._is_later_row))

    # The search as a whole.

    def find_best(self) -> Rounding | None:
        """Return the best list that is found, or None if none is found that meets the first period's limits.

        Raise `OutOfTime` if the time limit comes before any list is known to meet the limits of every period.
        """
        best = self._search()
        if best is None or best.cost is None:
            clock.stop_if_out_of_time(_ACTIVITY)
            return best
        may_improve = best.cost > max(best.lower_bound, 0.0) + self._absolute_gap
        return replace(best, stopped=clock.out_of_time() and may_improve)

    def _search(self) -> Rounding | None:
        """Take the four steps of the module's description."""
        greedy = self.round_greedily()
        if self._reproduces_plan(greedy) and self.meets_first_period_limits(greedy):
            return Rounding(greedy, cost=0.0)

        best = None
        if self.options.group_count <= _MAX_DIRECT_GROUPS and self._mdp.pair_count <= _MAX_DIRECT_PAIRS:
            best = self._solve_directly()
        if best is None or best.cost is None:
            best = self._solve_by_benders(greedy) or best
        if best is None and self.meets_first_period_limits(greedy):
            best = self.evaluate(greedy)
        return best

    # Evaluating one list. This is the Benders subproblem.

    def meets_first_period_limits(self, counts: Floats) -> bool:
        return all(
            row.excess(inner(self._per_option(row.amounts), counts)) <= _LIMIT_TOLERANCE
            for row in self._first_period_rows
        )

    def evaluate(self, counts: Floats) -> Rounding:
        """Compute a list's rounding cost, by solving the later periods again from where the list leaves the fleet."""
        rounding, _ = self.evaluate_with_cut(counts)
        return rounding

    def evaluate_with_cut(self, counts: Floats) -> tuple[Rounding, Cut | None]:
        """Return the evaluated list, and the cut from its dual solution. There is no cut if no period follows."""
        mdp = self._mdp
        planned_cost = self._optimum.plan.cost
        occupation = self._occupation(counts)
        first_cost = inner(mdp.cost[self._first_period_pairs], occupation)
        next_start = self._first_transitions.spread((1 - mdp.stop_probability[self._first_period_pairs]) * occupation)
        if not next_start.any():
            # In a plan of one period, the pairs' costs already include the terminal values.
            return Rounding(counts, max(first_cost - planned_cost, 0.0)), None

        clock.stop_if_out_of_time(_ACTIVITY)
        remaining_rows = []
        for row in self._later_rows:
            used = inner(row.amounts[self._first_period_pairs], occupation)
            remaining_rows.append(row.between(row.lower - used, row.upper - used))
        # The plan's own multipliers are a good first guess, since the list is close to the plan.
        guess = self._optimum.multipliers[self._is_later_row]
        later = self._context.within(replace(mdp, start=next_start), remaining_rows, guess)

        if isinstance(later, FarkasCertificate):
            cut = self._make_cut(later.multipliers, later.lagrangian_values, is_feasibility_cut=True)
            return Rounding(counts, cost=None), cut
        if later.stopped:
            clock.stop_if_out_of_time(_ACTIVITY)
        rounding_cost = max(first_cost + later.plan.cost - planned_cost, 0.0)
        cut = self._make_cut(later.multipliers, later.lagrangian_values)
        return Rounding(counts, rounding_cost, later=later), cut

    def plan_cut(self) -> Cut:
        """Return the optimality cut from the dual solution of the plan in fractions."""
        return self._make_cut(self._optimum.multipliers[self._is_later_row], self._optimum.lagrangian_values)

    def first_period_cuts(self) -> list[Cut]:
        """Return each bound of the first period's limits as a feasibility cut, with no negative slope."""
        options = self.options
        cuts = []
        for row in self._first_period_rows:
            for sign, bound in ((1.0, row.upper), (-1.0, row.lower)):
                if np.isfinite(bound):
                    slope = sign * self._per_option(row.amounts)
                    lowest = slope[options.argmin_by_group(slope)]
                    constant = inner(lowest, options.assets_in_group) - sign * bound - _LIMIT_TOLERANCE * abs(bound)
                    cuts.append(Cut(slope - lowest[options.group], constant, is_feasibility_cut=True))
        return cuts

    def _make_cut(self, multipliers: Floats, values: Values, is_feasibility_cut: bool = False) -> Cut:
        """Build a cut from the multipliers λ of the later rows, and the optimal values V of the cost priced at λ.

        Let A be those rows' amounts in the first period, b their bounds, and βP the discounted transition
        probabilities. By weak duality, every list n satisfies

            c·n + Q(n) − z  ≥  (c + λA + βPV)·n − λ·b − z.

        The right side is the optimality cut. For a feasibility cut, λ and V come from a Farkas certificate, and c and z
        are left out.
        """
        options = self.options
        cost = self._mdp.cost[self._first_period_pairs]
        planned_cost = self._optimum.plan.cost
        if is_feasibility_cut:
            cost = np.zeros_like(cost)
            planned_cost = 0.0
        slope = self._lagrangian_q_values(cost, self._later_rows, multipliers, values)

        # Each group's counts have a fixed sum, so its lowest slope can move into the constant. The cut stays the same,
        # and the integer solver sees the small differences between actions in place of whole present values.
        lowest = slope[options.argmin_by_group(slope)]
        constant = inner(lowest, options.assets_in_group) - lagrangian_offset(self._later_rows, multipliers)
        return Cut(slope - lowest[options.group], constant - planned_cost, is_feasibility_cut)

    # Step 1: greedy rounding.

    def round_greedily(self) -> Floats:
        """Round the plan's spending down. The list may still break a limit, such as a target on condition.

        In each state, the cheapest action that the plan uses is the default. Every other action that it uses takes as
        many whole assets as fit within its planned occupation, the largest assets first. The rest take the default.
        """
        options = self.options
        spend = self._mdp.measures.get("spend", np.zeros(self._mdp.pair_count))
        unfilled = self._planned_occupation.copy()
        is_used = unfilled[options.pair] > 0
        default = options.argmin_by_group(np.where(is_used, spend[options.pair], np.inf))
        is_used[default] = False  # The defaults are left out here, and take the remaining assets at the end.
        largest_first = np.flatnonzero(is_used)[np.argsort(-options.weight[is_used], kind="stable")]

        counts = np.zeros(len(options))
        unassigned = options.assets_in_group.astype(float)
        for option in largest_first.tolist():
            pair = options.pair[option]
            group = options.group[option]
            assets_that_fit = np.floor(unfilled[pair] / options.weight[option] + _INTEGER_TOLERANCE)
            counts[option] = min(unassigned[group], assets_that_fit)
            unassigned[group] -= counts[option]
            unfilled[pair] -= counts[option] * options.weight[option]
        counts[default] = unassigned
        return counts

    def _reproduces_plan(self, counts: Floats) -> bool:
        occupation = self._occupation(counts)
        return np.allclose(
            occupation, self._planned_occupation, rtol=_RELATIVE_INTEGER_TOLERANCE, atol=_INTEGER_TOLERANCE
        )

    # Step 2: one mixed-integer program for all periods.

    def _solve_directly(self) -> Rounding | None:
        """Solve for the integer counts together with the continuous occupation measure of the later pairs."""
        mdp = self._mdp
        options = self.options
        assert mdp.stages is not None
        counts_to_occupation = sparse.csr_array(
            (options.weight, (options.pair, np.arange(len(options)))), (self._first_period_pair_count, len(options))
        )
        later_identity = sparse.eye_array(mdp.pair_count - self._first_period_pair_count)
        # This matrix maps the program's variables to the occupation measure of the whole MDP.
        to_occupation = sparse.block_diag([counts_to_occupation, later_identity], format="csr")

        # The flow balance is needed only for later states. In the first period, the groups' sums take its place.
        flow_balance = sparse.csr_array(incidence(mdp) - discounted_inflow(mdp))[mdp.stages[1] :] @ to_occupation
        constraints: list[LinearRows] = [(flow_balance, 0.0, 0.0)]
        for row in self._later_rows:
            constraints.append(((row.amounts @ to_occupation)[None], row.lower, row.upper))

        counts, bound = self._solve_milp(
            objective=mdp.cost @ to_occupation,
            constraints=constraints,
            is_free=np.ones(len(options), dtype=bool),
            fixed_counts=np.zeros(len(options)),
        )
        if counts is None:
            return None
        return replace(self.evaluate(counts), lower_bound=bound - self._optimum.plan.cost)

    # Step 3: Benders decomposition.

    def _solve_by_benders(self, greedy: Floats) -> Rounding | None:
        """Alternate between the master problem and the subproblem. Groups outside the core keep their greedy counts."""
        is_in_core = self._choose_core(greedy)
        all_groups_are_free = bool(is_in_core.all())
        is_free = is_in_core[self.options.group]
        fixed_counts = greedy * ~is_free

        # The plan's own dual solution gives the first cut, at no further cost.
        cuts = [self.plan_cut()]
        best: Rounding | None = None
        lower_bound = 0.0
        for iteration in range(1, _MAX_ITERATIONS + 1):
            clock.progress(f"work list: {counted(iteration, 'choice')} tried")
            counts, master_bound = self._solve_master(cuts, is_free, fixed_counts)
            if counts is None:
                break
            lower_bound = max(lower_bound, master_bound)
            predicted_cost = max(inner(cut.slope, counts) + cut.constant for cut in cuts if not cut.is_feasibility_cut)
            if self._has_converged(best, predicted_cost):
                break

            try:
                candidate, new_cut = self.evaluate_with_cut(counts)
            except OutOfTime:
                break
            best = _choose_cheaper(best, candidate)
            if new_cut is None or self._has_converged(best, predicted_cost):
                break
            work_is_used_up = not all_groups_are_free and iteration * self._mdp.pair_count > _MAX_CORE_WORK
            if work_is_used_up and best.cost is not None:
                break
            cuts.append(new_cut)

        if best is None:
            return None
        # A master problem with some groups fixed says nothing about the lists that change those groups.
        return replace(best, lower_bound=lower_bound if all_groups_are_free else 0.0)

    def _has_converged(self, best: Rounding | None, predicted_cost: float) -> bool:
        """Say whether the best list costs no more than the cuts predict for the master problem's latest proposal."""
        return best is not None and best.cost is not None and best.cost <= predicted_cost + self._absolute_gap

    def _solve_master(self, cuts: list[Cut], is_free: Bools, fixed_counts: Floats) -> tuple[Floats | None, float]:
        """Minimise θ ≥ 0, the estimated rounding cost, subject to optimality cuts ≤ θ and feasibility cuts ≤ 0.

        The variables are the free counts, followed by θ / scale. The scale makes θ's coefficient like the others.
        """
        scale = max_abs(cuts[0].slope[is_free]) or 1.0
        constraints: list[LinearRows] = []
        for cut in cuts:
            theta_coefficient = 0.0 if cut.is_feasibility_cut else -scale
            coefficients = np.append(cut.slope[is_free], theta_coefficient)
            constraints.append((coefficients[None], -np.inf, -cut.constant - inner(cut.slope, fixed_counts)))
        objective = np.append(np.zeros(is_free.sum()), scale)
        return self._solve_milp(objective, constraints, is_free, fixed_counts)

    def _choose_core(self, greedy: Floats) -> Bools:
        """Mark the groups that the master problem may change: those for which a change costs least.

        A change is measured by its reduced cost at the plan's multipliers, as in the core of a knapsack problem
        (Balas and Zemel, 1980).
        """
        options = self.options
        optimum = self._optimum
        if options.group_count <= _MAX_GROUPS_WITHOUT_CORE:
            return np.ones(options.group_count, dtype=bool)

        q_values = self._lagrangian_q_values(
            self._mdp.cost[self._first_period_pairs], list(optimum.rows), optimum.multipliers, optimum.lagrangian_values
        )
        commonest_option = options.argmin_by_group(-greedy)
        # An option that already has all of its group's assets is no change.
        has_whole_group = greedy == options.assets_in_group[options.group]
        reduced_cost = np.where(has_whole_group, np.inf, q_values - q_values[commonest_option][options.group])
        cheapest_change = np.minimum.reduceat(reduced_cost, options.first_of_group).clip(min=0)
        # Round to multiples of the optimality gap, so that costs which differ only by floating-point error tie.
        cheapest_change = np.round(cheapest_change / (self._absolute_gap or 1.0))

        # Ties are common, since groups that differ only in size share a state-action pair. Among tied groups, take one
        # for each pair, then a second for each, and so on, so that the core offers many kinds of swap.
        turn = _shuffled_rank_within(options.pair[commonest_option])
        is_in_core = np.zeros(options.group_count, dtype=bool)
        is_in_core[np.lexsort((turn, cheapest_change))[:_CORE_SIZE]] = True
        return is_in_core

    # The part of the integer program that steps 2 and 3 share.

    def _solve_milp(
        self, objective: Floats, constraints: list[LinearRows], is_free: Bools, fixed_counts: Floats
    ) -> tuple[Floats | None, float]:
        """Minimise `objective` subject to `constraints`, the groups' sums and the first period's limits.

        The first variables are the integer counts of the options marked in `is_free`, and any others are continuous.
        `fixed_counts` has the counts of the remaining options, and 0 for the free ones. Return the counts of all
        options, or None if no list is found, and a lower bound on the objective.

        If the solver's list is just over a limit, the program is solved once more with the limits tightened. That
        excludes lists that lie exactly on a limit, so the lower bound is always that of the first solve.
        """
        options = self.options
        variable_count = len(objective)
        free_count = int(is_free.sum())
        free_groups, row_of_option = np.unique(options.group[is_free], return_inverse=True)
        sum_by_group = sparse.csr_array(
            (np.ones(free_count), (row_of_option, np.arange(free_count))), (len(free_groups), variable_count)
        )
        totals = options.assets_in_group[free_groups]

        bounds = []
        for margin in (0.0, _RETRY_MARGIN):
            rows: list[LinearRows] = [(sum_by_group, totals, totals)]
            for row in self._first_period_rows:
                amounts = self._per_option(row.amounts)
                coefficients = np.pad(amounts[is_free], (0, variable_count - free_count))
                used = inner(amounts, fixed_counts)
                # An equality has no room to be tightened.
                tightening = margin * max_abs(amounts) if row.lower < row.upper else 0.0
                rows.append((coefficients[None], row.lower - used + tightening, row.upper - used - tightening))
            rows += constraints
            free_counts, bound = self._context.whole_numbers(objective, free_count, rows, self._absolute_gap)
            bounds.append(bound)
            if free_counts is None:
                break
            counts = fixed_counts.copy()
            counts[is_free] = free_counts
            if self.meets_first_period_limits(counts):
                return counts, bounds[0]
        return None, 0.0

    # Conversions between the MDP's pairs and the options.

    def continuation_values(self, values: Values) -> Floats:
        """For one asset on each option, return the discounted expected value of its next state, βPV."""
        discount = 1 - self._mdp.stop_probability[self._first_period_pairs]
        return self._per_option(discount * self._first_transitions.expect(self._mdp.state_values(values)))

    def _lagrangian_q_values(self, cost: Floats, rows: list[Row], multipliers: Floats, values: Values) -> Floats:
        """For one asset on each option, return c + λA + βPV: its cost now, the price of the rows, and its future."""
        rows_now = [replace(row, amounts=row.amounts[self._first_period_pairs]) for row in rows]
        return self._per_option(lagrangian_cost(cost, rows_now, multipliers)) + self.continuation_values(values)

    def _per_option(self, amounts: Floats) -> Floats:
        """Convert amounts by pair, which are for an asset of the mean size, to amounts for one asset on each option."""
        return amounts[self.options.pair] * self.options.weight

    def _occupation(self, counts: Floats) -> Floats:
        """Convert a list's counts to the occupation measure of the first period's pairs."""
        return np.bincount(self.options.pair, counts * self.options.weight, self._first_period_pair_count)

    @cached_property
    def _planned_occupation(self) -> Floats:
        """The occupation measure of the first period's pairs, under the plan in fractions."""
        plan = self._optimum.plan
        return np.bincount(plan.policy.pairs, plan.occupation, self._first_period_pair_count)[self._first_period_pairs]


def _choose_cheaper(best: Rounding | None, candidate: Rounding) -> Rounding:
    """Return the cheaper of two lists. A cost of None, which means that a later limit is broken, counts as infinite."""
    if best is None or best.cost is None:
        return candidate
    if candidate.cost is not None and candidate.cost < best.cost:
        return candidate
    return best


def _shuffled_rank_within(keys: Ints) -> Ints:
    """Number the entries that share a key 0, 1, 2 and so on, in a shuffled order that is the same in every run."""
    order = np.lexsort((np.random.default_rng(0).random(len(keys)), keys))
    rank = np.empty(len(keys), dtype=int)
    rank[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return rank
