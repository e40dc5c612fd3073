"""Constrained policy iteration: a policy and the limits' Lagrange multipliers are improved together.

The problem is to minimise c·x over occupation measures x, subject to the limits lower[k] ≤ d[k]·x ≤ upper[k]. With
multipliers λ, the Lagrangian cost is c + Σ λ[k]·d[k]. A policy is optimal if it is greedy for that cost, keeps the
limits, and is at the bound of each limit whose multiplier is not zero.

The method is policy iteration (Howard, 1960) with a different improvement step. It is not a published algorithm.
It holds one deterministic policy, and starts from the unconstrained optimum with λ = 0. Each round has three steps.

1. Evaluate the policy: find its occupation x[s] of each state, and its values for the Lagrangian cost and for each
   limit's measure d[k].

2. Improve it. Each state s offers one alternative: its best other action under the Lagrangian cost. The advantage of
   that action is its Q-value minus the value of s. Write A[s] for the advantage in the Lagrangian cost (negative is
   better), and D[k,s] for that in measure k. If the alternative is given the occupation z[s], the total of measure k
   changes by exactly D[k,s]·z[s]. So the best switches solve a continuous knapsack problem:

       minimise    Σ A[s]·z[s] − Σ λ[k]·t[k],   where t[k] = d[k]·x + Σ D[k,s]·z[s] is the new total of measure k
       subject to  lower[k] ≤ d[k]·x + Σ D[k,s]·z[s] ≤ upper[k],      0 ≤ z[s] ≤ x[s]

   Its objective is the true cost, up to a constant. Its only approximation is the bound z ≤ x, which supposes that
   switching leaves the occupation of the states as it is. In its solution, a state with z = x switches to its
   alternative, and a state with 0 < z < x would randomise. At most one state for each limit randomises.

3. Update. The knapsack's costs already include λ, so its duals are the step from λ to the next multipliers. The states
   with z = x switch. Randomising states keep their action for now, so the policy stays deterministic. The knapsack is a
   local model of the Lagrangian dual, so this resembles a Newton step on that dual.

A trust region bounds the step of each multiplier. A bound on a dual variable is a column in the primal, so the
knapsack may miss a limit, at a penalty per unit equal to the largest step allowed. It is therefore always feasible.

When no state switches and no limit is missed, the balance equations are solved with the shares z in place. A
randomising state whose z proves to exceed its true occupation switches after all. If there is none, and the multipliers
have stopped moving, the iteration has converged. That randomised policy is a vertex of the linear program.

Convergence is not guaranteed, because the occupation does change when states switch. If the iteration cycles or takes
too many rounds it gives up, and the Dantzig-Wolfe decomposition takes over from its last policies.

Three devices save time on large models. Early rounds evaluate the policy only roughly. Only the states that may be
near to switching have their actions ranked. And the knapsack sees only the nearest of them, or a weighted sample.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, inner, max_abs, pick
from lpmdp.dp.evaluation import Chain, Evaluator
from lpmdp.dp.sweeps import advantages, write_lagrangian_cost
from lpmdp.lp.engine import bounds_of
from lpmdp.lp.knapsack import KnapsackSolution, solve_knapsack
from lpmdp.mdp.answer import Algorithm, EvaluatedPolicy, Method, Optimum, Policy
from lpmdp.mdp.limits import Row, lagrangian_cost
from lpmdp.mdp.model import Values

# An iteration that converges needs far fewer rounds than this.
_MAX_ROUNDS = 60
# A rough evaluation stops once it has cut its residual to this share, since the policy is about to change anyway.
_ROUGH_REDUCTION = 0.02
# During the rough rounds, the occupation of the randomised policy needs only this accuracy, to show its signs.
_ROUGH_OCCUPATION_ACCURACY = 1e-9
# The relative rounding error of a Q-value. An advantage smaller than this is a tie.
_ROUNDING = 2e-14
# The multipliers have converged when their step changes no advantage by more than this many switching tolerances.
_CONVERGED_TOLERANCES = 10
# A multiplier that falls to this share of its last value is zero, but for rounding.
_CANCELLED = 1e-12

# The knapsack has at most this many states as columns, so that it stays cheaper than an evaluation.
_MAX_COLUMNS = 3000
# A round considers at least this many candidate states.
_MIN_CANDIDATES = 300
# It considers this many more for each state that switched in the last round, as switches foretell further ones.
_CANDIDATES_PER_SWITCH = 6
# If the knapsack misses a limit, the number of candidates grows by this factor, which is large to keep retries few.
_CANDIDATE_GROWTH = 10
# A state with less than this share of the occupation cannot affect any total.
_NEGLIGIBLE_OCCUPATION = 1e-18

# The first trust radius, as a share of the multiplier at which a limit's measure would cost as much as all else.
_INITIAL_RADIUS = 0.03
# An estimate of the first step may widen that radius by up to this factor, since prohibitive costs can distort it.
_MAX_FIRST_WIDENING = 20
# The factor by which a radius grows when a step reaches its edge.
_RADIUS_GROWTH = 4
# A step of this share of the radius has reached the edge, allowing for rounding.
_AT_EDGE = 0.999
# A radius is at least this share of its multiplier, so that the iteration cannot stall.
_MIN_RADIUS = 0.1

# The knapsack's columns come in four groups. Each of the first three has one column for each limit.
# The first two are the penalty columns that impose the trust region.
_BELOW = 0  # The total may fall short of its bound, at a penalty equal to the most the multiplier may fall.
_ABOVE = 1  # The total may exceed its bound, at a penalty equal to the most the multiplier may rise.
_SLACK = 2  # The limit's ordinary slack variable.
_STATE = 3  # The occupation z[s] that a state moves to its alternative.


@dataclass(frozen=True, eq=False)
class _Candidates:
    """The states that may switch in this round, with the advantages of their alternatives."""

    states: Ints
    alternatives: Ints
    """Each state's best other pair."""
    cost_advantages: Floats
    """A[s], in the Lagrangian cost."""
    measure_advantages: Floats
    """D[k,s], with a row for each limit."""
    tolerances: Floats
    """How much each state must gain for a switch to be worth making."""


@dataclass(frozen=True, eq=False)
class _Improvement:
    """The result of the improvement step."""

    switching: Ints
    """The states that move all their occupation to their alternative."""
    switching_pairs: Ints
    """The alternatives of those states."""
    randomising: Ints
    """The states that move only a part of it."""
    randomising_pairs: Ints
    """The alternatives of those states."""
    moved_occupation: Floats
    """That part, z[s], for each randomising state."""
    multipliers: Floats
    hit_trust_region: bool
    """Whether the trust region held a multiplier back, in which case these switches do not yet meet the limits."""
    multipliers_converged: bool
    """Whether the multipliers' step is too small to change any state's choice."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point of the iteration, as plain data: a deterministic policy, the multipliers, and their evaluation."""

    policy: Ints
    multipliers: Floats
    occupation: Floats
    lagrangian_values: Values
    measure_values: Sequence[Values]


class _TrustRegion:
    """How far each multiplier may move in one round."""

    def __init__(self, initial_radius: Floats) -> None:
        self._initial_radius = initial_radius
        self._last_step: Floats = np.zeros(len(initial_radius))
        self.radius = initial_radius

    def reset(self) -> None:
        self.radius = self._initial_radius

    def allow(self, step: Floats) -> None:
        """Make room for a first step of this size, unless it is far beyond the initial radius."""
        self.radius = np.fmax(self.radius, np.minimum(step, _MAX_FIRST_WIDENING * self._initial_radius))

    def widen(self) -> None:
        self.radius = _RADIUS_GROWTH * self.radius

    def adapt(self, step: Floats, multipliers: Floats) -> None:
        """Widen a radius whose step reached its edge. If a step reversed, the radius becomes half the longer step."""
        reached_edge = np.abs(step) > _AT_EDGE * self.radius
        radius = np.where(reached_edge, _RADIUS_GROWTH * self.radius, self.radius)
        has_reversed = step * self._last_step < 0
        radius = np.where(has_reversed, np.maximum(np.abs(step), np.abs(self._last_step)) / 2, radius)
        self.radius = np.maximum(radius, _MIN_RADIUS * np.abs(multipliers))
        self._last_step = step


class ConstrainedIteration:
    """The state of the iteration. Each solve starts from the policy and multipliers at which the last one ended."""

    def __init__(self, evaluator: Evaluator, rows: Sequence[Row], unconstrained: EvaluatedPolicy) -> None:
        self._evaluator = evaluator
        self._mdp = evaluator.mdp
        # The deterministic policy is held as the index of the state-action pair that it takes in each state.
        self._policy = unconstrained.policy.pairs
        self._occupation = unconstrained.occupation
        self._lagrangian_values = unconstrained.values
        self._measure_values: Sequence[Values] = []
        self._multipliers: Floats = np.zeros(len(rows))
        self._cost_buffer = np.empty(self._mdp.pair_count)
        # Each limit's row of the knapsack is divided by its scale, so that one tolerance suits every row.
        self._row_scales = np.array([row.scale(float(unconstrained.occupation.sum())) for row in rows])
        measure_sizes = np.maximum(self._row_scales, [unconstrained.gross(row.amounts) for row in rows])
        cost_size = unconstrained.gross(self._mdp.cost) or 1.0
        self._measure_spans = np.array([np.ptp(row.amounts) for row in rows])
        multiplier_sizes = cost_size / measure_sizes
        # The total of a seldom used measure would suggest a huge multiplier, so the pairs' own amounts also bound it.
        if cost_span := np.ptp(self._mdp.cost):
            multiplier_sizes = cost_span / np.maximum(self._measure_spans, cost_span / multiplier_sizes)
        self._trust_region = _TrustRegion(_INITIAL_RADIUS * multiplier_sizes)
        self._screen = evaluator.new_screen()
        self._ranked_multipliers = self._multipliers
        self._is_rough = True
        self._first_candidate_count = self._mdp.state_count
        self.recent_policies: list[Ints] = []
        """The last few policies, which become the decomposition's first columns if the iteration gives up."""

    @property
    def iterate(self) -> Iterate:
        return Iterate(self._policy, self._multipliers, self._occupation, self._lagrangian_values, self._measure_values)

    def resume(self, iterate: Iterate) -> None:
        """Move to the point at which a similar problem's iteration ended. Few states are then expected to switch."""
        self._policy = iterate.policy
        self._multipliers = iterate.multipliers
        self._occupation = iterate.occupation
        self._lagrangian_values = iterate.lagrangian_values
        self._measure_values = iterate.measure_values
        self._first_candidate_count = _MIN_CANDIDATES

    def solve(self, rows: Sequence[Row]) -> Optimum | None:
        """Return the optimum under `rows`, or None to give up. The caller checks the optimum's duality gap."""
        self._trust_region.reset()
        self._is_rough = True
        candidate_count = self._first_candidate_count
        self._first_candidate_count = self._mdp.state_count
        visited: set[int] = set()
        retained_occupation = None
        is_evaluated = False

        for round_number in range(1, _MAX_ROUNDS + 1):
            # Step 1: evaluate the policy. Advantages do not hold for a policy that has several closed classes.
            chain = self._evaluator.chain(Policy.of(self._policy))
            cost = self._lagrangian_cost(rows)
            is_multichain = chain.classes is not None
            if is_multichain or clock.out_of_time():
                return None
            if is_evaluated:
                # Only the multipliers have changed, so the occupation and the measures' values still hold.
                self._lagrangian_values = chain.values(cost, self._lagrangian_values, self._evaluator.accuracy)
            else:
                self._evaluate(chain, cost, rows)
                is_evaluated = not self._is_rough

            # Step 2: find each state's best other action, and choose among those by the knapsack.
            improvement = self._improve(rows, cost, candidate_count)
            if improvement is None:
                return None
            switching = improvement.switching
            new_pairs = improvement.switching_pairs
            clock.progress(f"constrained policy iteration: round {round_number}, {len(switching):,} states change")

            # Step 3: update the multipliers, test for convergence, and update the policy.
            self._update_multipliers(improvement.multipliers)
            if not len(switching) and not improvement.hit_trust_region:
                # Test the knapsack's supposition z ≤ x against the true occupation of the randomised policy.
                retained_occupation = self._retained_occupation(chain, improvement, retained_occupation)
                # A state that would give up more occupation than it has must switch altogether.
                is_overdrawn = retained_occupation[improvement.randomising] < 0
                switching = improvement.randomising[is_overdrawn]
                new_pairs = improvement.randomising_pairs[is_overdrawn]
                if not len(switching):
                    if improvement.multipliers_converged and not self._is_rough:
                        return self._build_optimum(rows, improvement, retained_occupation)
                    self._is_rough = False  # The policy is stable, so from now on it is evaluated to full accuracy.

            if len(switching):
                fingerprint = self._fingerprint(switching)
                if fingerprint in visited:
                    if not self._is_rough:
                        return None  # The iteration is cycling.
                    self._is_rough = False  # The errors of rough evaluations may have caused the cycle.
                    visited.clear()
                visited.add(fingerprint)
                self._switch(switching, new_pairs)
                is_evaluated = False
                retained_occupation = None
            elif improvement.hit_trust_region:
                # No state switches within the region, so the multipliers have further to go.
                self._trust_region.widen()
            candidate_count = self._next_candidate_count(improvement, len(switching))
        return None

    # Step 1: evaluation.

    def _lagrangian_cost(self, rows: Sequence[Row]) -> Floats:
        """Return c + Σ λ[k]·d[k] for every pair. A large model writes it into a buffer, with a compiled loop."""
        if not self._evaluator.is_compiled:
            return lagrangian_cost(self._mdp.cost, rows, self._multipliers)
        return write_lagrangian_cost(
            self._mdp.cost, [row.amounts for row in rows], self._multipliers, into=self._cost_buffer
        )

    def _evaluate(self, chain: Chain, cost: Floats, rows: Sequence[Row]) -> None:
        """Update the occupation, the Lagrangian values and each measure's values, starting from the last round's."""
        accuracy = self._evaluator.accuracy
        reduction = _ROUGH_REDUCTION if self._is_rough else 0.0
        amounts_to_value = [cost, *(row.amounts for row in rows)]
        nothing = Values(0.0, np.zeros(self._mdp.state_count))
        guesses = [self._lagrangian_values, *(self._measure_values or [nothing] * len(rows))]
        solve_occupation = partial(chain.flow_from_start, self._occupation, accuracy, reduction)
        value_solves = chain.value_solves(amounts_to_value, guesses, accuracy, reduction)
        self._occupation, *groups = chain.solve_all([solve_occupation, *value_solves])
        self._lagrangian_values, *self._measure_values = itertools.chain(*groups)

    # Step 2: improvement.

    def _improve(self, rows: Sequence[Row], cost: Floats, candidate_count: int) -> _Improvement | None:
        """Solve the knapsack over the states that are nearest to switching. Return None on a numerical failure.

        A multiplier may hit the trust region only because too few states were offered, so then more are tried.
        """
        while True:
            candidates = self._find_candidates(rows, cost, candidate_count)
            if not self._multipliers.any():
                self._trust_region.allow(self._break_even_multipliers(rows, candidates) / 2)
            improvement = self._choose_switches(rows, candidates)
            if improvement is None or not improvement.hit_trust_region or candidate_count >= self._mdp.state_count:
                return improvement
            candidate_count *= _CANDIDATE_GROWTH

    def _find_candidates(self, rows: Sequence[Row], cost: Floats, count: int) -> _Candidates:
        """Find every state that gains by switching, and about `count` more that are nearest to doing so."""
        cost_drift = inner(np.abs(self._multipliers - self._ranked_multipliers), self._measure_spans)
        self._ranked_multipliers = self._multipliers
        ranked, q = self._screen.rank(cost, self._lagrangian_values, self._policy, cost_drift, count)
        evaluation_error = self._evaluation_error(ranked, q.own)
        cost_advantages = q.least - q.own
        # Make room for every state that already gains by switching, and for as many again to offset them.
        count += 2 * int(np.count_nonzero(cost_advantages < -2 * evaluation_error))
        nearest = _nearest_to_switching(cost_advantages, count)

        states = ranked.take(nearest)
        pairs = q.pairs.take(nearest)
        measures = [row.amounts for row in rows]
        compiled = self._evaluator.is_compiled
        measure_advantages = advantages(self._mdp, states, pairs, measures, self._measure_values, compiled)
        tolerances = self._switching_tolerances(cost, states, evaluation_error)
        return _Candidates(states, pairs, cost_advantages.take(nearest), measure_advantages, tolerances)

    def _break_even_multipliers(self, rows: Sequence[Row], candidates: _Candidates) -> Floats:
        """Estimate, for each limit, the multiplier at which the policy's average use of its measure stops paying.

        It is the advantage that the states which use the measure would give up by switching, for each unit that they
        use. The multiplier must come near this before many of them switch.
        """
        occupation = self._occupation.take(candidates.states)
        pairs = self._policy.take(candidates.states)
        given_up = occupation * candidates.cost_advantages
        multipliers = np.zeros(len(rows))
        for limit, row in enumerate(rows):
            amounts = np.abs(pick(row.amounts, pairs))
            if use := inner(occupation, amounts):
                multipliers[limit] = inner(given_up, amounts > 0) / use
        return multipliers

    def _evaluation_error(self, states: Ints, policy_q_values: Floats) -> float:
        """Measure the residual of the Lagrangian values in these states.

        A rough evaluation has its largest residuals in states that are seldom visited. Those must not hold back the
        other states' switches, so its residuals are averaged by occupation.
        """
        residuals = np.abs(policy_q_values - self._lagrangian_values.relative.take(states))
        if self._is_rough:
            occupation = self._occupation.take(states)
            if total := float(occupation.sum()):
                return inner(occupation, residuals) / total
        return max_abs(residuals)

    def _switching_tolerances(self, cost: Floats, states: Ints, evaluation_error: float) -> Floats:
        """Return how much these states must gain by a switch. Without this, tied states would take turns for ever.

        The tolerance covers rounding and the error of the evaluation. It is up to twice as large in states with a low
        occupation. That breaks ties in favour of a few heavily occupied states, of which only one need randomise.
        """
        values = self._lagrangian_values.relative.take(states)
        rounding = _ROUNDING * (np.abs(values) + np.abs(pick(cost, self._policy.take(states))))
        tie_breaker = 1 + 1 / (1 + self._occupation.take(states) / self._occupation.mean())
        return (rounding + 2 * evaluation_error) * tie_breaker

    def _choose_switches(self, rows: Sequence[Row], candidates: _Candidates) -> _Improvement | None:
        """Build the knapsack, solve it and read its solution.

        The knapsack's costs already include the present multipliers, so its duals are the multipliers' step.
        """
        limit_count = len(rows)
        scales = self._row_scales
        lower, upper = bounds_of(rows)
        has_upper = np.isfinite(upper)

        # A limit becomes an equation: total + slack = upper, or total − slack = lower if it has no upper bound.
        slack_signs = np.where(has_upper, 1.0, -1.0)
        slack_widths = (upper - lower) / scales
        totals = np.array([inner(pick(row.amounts, self._policy), self._occupation) for row in rows])
        distance_to_bound = np.where(has_upper, upper, lower) - totals
        if not np.isfinite(distance_to_bound).all():
            return None

        # A multiplier may become negative only if its limit has a lower bound, and positive only with an upper bound.
        radius = self._trust_region.radius
        max_fall = np.where(np.isfinite(lower), radius, np.minimum(radius, self._multipliers))
        max_rise = np.where(has_upper, radius, np.minimum(radius, -self._multipliers))

        # A state whose advantage outlasts any step within the trust region cannot switch, so it needs no column.
        switching_costs = candidates.cost_advantages + candidates.tolerances
        movable = np.flatnonzero(switching_costs <= np.einsum("k,kj->j", radius, np.abs(candidates.measure_advantages)))
        occupation = self._occupation.take(candidates.states.take(movable))
        sampled, sampled_occupation = _sample_by_occupation(occupation)
        sampled = movable.take(sampled)
        identity = np.eye(limit_count)
        unbounded = np.full(limit_count, np.inf)
        # The slack's cost is the objective's term −λ·total, since the total is the bound less the signed slack.
        column_groups = [
            # (costs, coefficients in the limits' rows, upper bounds)
            (max_fall * scales, identity, unbounded),  # _BELOW
            (max_rise * scales, -identity, unbounded),  # _ABOVE
            (slack_signs * self._multipliers * scales, np.diag(slack_signs), slack_widths),  # _SLACK
            (switching_costs[sampled], candidates.measure_advantages[:, sampled] / scales[:, None], sampled_occupation),
        ]
        costs, matrix, widths = (np.hstack(parts) for parts in zip(*column_groups, strict=True))
        solution = solve_knapsack(costs, matrix, widths, distance_to_bound / scales, basis=np.arange(limit_count))
        if solution is None:
            return None
        return self._read_knapsack(solution, candidates, sampled, slack_signs, slack_widths)

    def _read_knapsack(
        self,
        solution: KnapsackSolution,
        candidates: _Candidates,
        sampled: Ints,
        slack_signs: Floats,
        slack_widths: Floats,
    ) -> _Improvement:
        """Translate the knapsack's solution. `sampled` gives the candidate that each state column stands for."""
        limit_count = len(self._multipliers)
        first_state_column = _STATE * limit_count
        # Each basic column has a group and, unless it is a state's column, a limit.
        group = np.minimum(solution.basis // limit_count, _STATE)
        limit = solution.basis % limit_count

        multipliers = self._multipliers + solution.multipliers / self._row_scales
        multipliers[limit[group == _SLACK]] = 0  # This is complementary slackness, freed from rounding.
        multipliers = np.where(np.abs(multipliers) <= _CANCELLED * np.abs(self._multipliers), 0.0, multipliers)
        step = multipliers - self._multipliers

        # A basic _BELOW or _ABOVE column means that the trust region binds. The exception is a column that only
        # duplicates the slack: it has the slack's sign, fits within the slack's width, and its multiplier is zero.
        is_penalty_column = group < _SLACK
        has_slack_sign = group == np.where(slack_signs[limit] > 0, _BELOW, _ABOVE)
        acts_as_slack = has_slack_sign & (solution.amounts <= slack_widths[limit]) & (multipliers[limit] == 0)

        # The knapsack decides for the sampled candidates. The others switch if they gain at the new multipliers.
        advantage_change = np.einsum("k,kj->j", step, candidates.measure_advantages)
        switches = candidates.cost_advantages + candidates.tolerances + advantage_change < 0
        switches[sampled] = solution.full[first_state_column:]
        is_state = group == _STATE
        randomising = sampled[solution.basis[is_state] - first_state_column]

        largest_change = np.einsum("k,kj->j", np.abs(step), np.abs(candidates.measure_advantages))
        return _Improvement(
            switching=candidates.states[switches],
            switching_pairs=candidates.alternatives[switches],
            randomising=candidates.states[randomising],
            randomising_pairs=candidates.alternatives[randomising],
            moved_occupation=solution.amounts[is_state],
            multipliers=multipliers,
            hit_trust_region=bool(np.any(is_penalty_column & ~acts_as_slack)),
            multipliers_converged=bool(np.all(largest_change <= _CONVERGED_TOLERANCES * candidates.tolerances)),
        )

    # Step 3: the update, and the end of the iteration.

    def _update_multipliers(self, multipliers: Floats) -> None:
        step = multipliers - self._multipliers
        self._trust_region.adapt(step, multipliers)
        self._lagrangian_values = _add_multiples(self._lagrangian_values, step, self._measure_values)
        self._multipliers = multipliers

    def _switch(self, states: Ints, pairs: Ints) -> None:
        remembered = 2 * len(self._multipliers)
        self.recent_policies = [*self.recent_policies[-remembered:], self._policy]
        self._policy = self._policy.copy()
        self._policy[states] = pairs

    def _fingerprint(self, switching: Ints) -> int:
        """Identify the iteration's position. Single precision makes multipliers equal that differ only by rounding."""
        return hash((switching.tobytes(), self._policy.tobytes(), self._multipliers.astype(np.float32).tobytes()))

    def _next_candidate_count(self, improvement: _Improvement, switch_count: int) -> int:
        if improvement.hit_trust_region:
            return self._mdp.state_count
        return _MIN_CANDIDATES + _CANDIDATES_PER_SWITCH * switch_count

    def _retained_occupation(self, chain: Chain, improvement: _Improvement, guess: Floats | None) -> Floats:
        """Return each state's true occupation on the policy's own action, when its alternative is given z.

        This solves the balance equations. A negative entry means that z is more than the state's whole occupation.
        """
        if guess is None:
            guess = self._occupation
        accuracy = _ROUGH_OCCUPATION_ACCURACY if self._is_rough else self._evaluator.accuracy
        extra_pairs = improvement.randomising_pairs
        return chain.flow_beside(extra_pairs, improvement.moved_occupation, True, guess, accuracy)

    def _build_optimum(self, rows: Sequence[Row], improvement: _Improvement, retained_occupation: Floats) -> Optimum:
        """Add the randomising states' alternatives to the deterministic policy, and evaluate the result."""
        order = np.argsort(improvement.randomising_pairs)
        states = improvement.randomising[order]
        extra_pairs = improvement.randomising_pairs[order]
        moved = improvement.moved_occupation[order]

        state_occupation = retained_occupation
        state_occupation[states] += moved
        extra_probability = moved / state_occupation[states]
        probability = np.ones(self._mdp.state_count)
        probability[states] -= extra_probability

        # A policy lists its pairs in increasing order.
        positions = np.searchsorted(self._policy, extra_pairs)
        pairs = np.insert(self._policy, positions, extra_pairs)
        probability = np.insert(probability, positions, extra_probability)
        policy = Policy(pairs[probability > 0], probability[probability > 0])

        plan = self._evaluate_optimum(rows, policy, state_occupation)
        algorithm = Algorithm.CONSTRAINED_POLICY_ITERATION
        return Optimum(plan, rows, self._multipliers, self._lagrangian_values, Method.DECOMPOSITION, found_by=algorithm)

    def _evaluate_optimum(self, rows: Sequence[Row], policy: Policy, occupation: Floats) -> EvaluatedPolicy:
        """Evaluate the randomised policy, with the values of each limit's measure, which the certificate needs.

        Its actions tie in the Lagrangian cost, so it has the deterministic policy's Lagrangian values. Subtracting the
        measures' values from those leaves the values of the cost, which then seldom need a solve of their own.
        """
        chain = self._evaluator.chain(policy)
        measures = [row.amounts for row in rows]
        groups = chain.solve_all(chain.value_solves(measures, self._measure_values, self._evaluator.accuracy))
        measure_values = list(itertools.chain(*groups))
        cost_values = _add_multiples(self._lagrangian_values, -self._multipliers, measure_values)
        plan = self._evaluator.evaluate(policy, cost_values, occupation)
        return replace(plan, other_values=tuple(zip(measures, measure_values, strict=True)))


def _add_multiples(values: Values, factors: Floats, others: Sequence[Values]) -> Values:
    """Return values + Σ factors[k]·others[k]. A policy's values are linear in its costs."""
    level = values.level
    relative = values.relative
    for factor, other in zip(factors.tolist(), others, strict=True):
        if factor:
            level = level + factor * other.level
            relative = relative + factor * other.relative
    return Values(level, relative)


def _nearest_to_switching(cost_advantages: Floats, count: int) -> Ints:
    """Return about `count` states with the lowest advantages. A state with no other action has an infinite one."""
    threshold = np.partition(cost_advantages, count)[count] if count < len(cost_advantages) else np.inf
    return np.flatnonzero((cost_advantages <= threshold) & (cost_advantages < np.inf))


def _sample_by_occupation(occupation: Floats) -> tuple[Ints, Floats]:
    """Choose the candidates that become the knapsack's columns. Return their positions and their upper bounds.

    If there are too many, take a systematic sample with probability proportional to occupation. Each sampled state
    then carries the occupation of all the states that it stands for.
    """
    occupied = np.flatnonzero(occupation > _NEGLIGIBLE_OCCUPATION * occupation.sum())
    if len(occupied) <= _MAX_COLUMNS:
        return occupied, occupation[occupied]
    cumulative = np.cumsum(occupation)
    draws = np.searchsorted(cumulative, (np.arange(_MAX_COLUMNS) + 0.5) * cumulative[-1] / _MAX_COLUMNS)
    sampled, times_drawn = np.unique(draws, return_counts=True)
    return sampled, times_drawn * cumulative[-1] / _MAX_COLUMNS
