"""The rigorous bounds that the certificate judges, computed in floating point.

An answer consists of a *plan*, which is a policy with its computed values and occupation measure, and of a Lagrange
multiplier for each limit, with the computed optimal values of the Lagrangian. None of these numbers is trusted.

Here "primal" means the minimisation over occupation measures, although MDP textbooks call that the dual linear program.

**The primal side** (`PolicyBounds`) bounds what the policy really does. The policy turns the MDP into a Markov chain,
and `lpmdp.checks.enclosure` bounds the distance from the computed values to that chain's true values. With a limit's
amounts in place of the costs, the same step gives an interval that contains the limit's true total.

**The dual side** (`dual_bound`) bounds what any policy can do. Let x be the occupation measure of a policy that meets
the limits d·x ≤ b, let λ ≥ 0 be any multipliers, and let α be the start distribution. By weak duality (Altman, 1999),

    c·x  ≥  (c + λ·d)·x − λ·b  ≥  α·v*(λ) − λ·b,

where v*(λ) holds the optimal values of the unconstrained MDP with the Lagrangian cost c + λ·d. The enclosure gives a
lower bound on v*(λ), and hence on the cost of every feasible policy. A lower limit works alike, with λ ≤ 0.

Both sides try the enclosure's cheap uniform bound first, and compute its statewise bound only if that is too wide.
Under the average criterion, read "gain" for "value". Costs and totals here are sums over the occupation measure, and
are not yet converted to rates per time unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats, inner, max_abs
from lpmdp.base.concurrency import cached_property
from lpmdp.checks.bellman import UNIT_ROUNDOFF, lagrangian_rounded_down
from lpmdp.checks.enclosure import ValueOracle, statewise_overestimates, uniform_error_bounds
from lpmdp.mdp.answer import EvaluatedPolicy, Optimum
from lpmdp.mdp.check import CANCELLING, TOLERANCE
from lpmdp.mdp.limits import Row
from lpmdp.mdp.markov_chain import by_state, markov_chain
from lpmdp.mdp.model import MDP, Values

# A uniform bound is accepted up to this relative error. It is under half the tolerance, because the duality gap adds
# a primal error to a dual one.
_UNIFORM_BOUND_TOLERANCE = 0.45 * TOLERANCE
# A forward pass over a horizon is used for the limits' totals if its relative error is well within that.
_FORWARD_PASS_TOLERANCE = _UNIFORM_BOUND_TOLERANCE / 10

# These counts of roundings are generous, since each only widens a bound by one unit roundoff.
# Averaging a state's cost over a randomised policy makes fewer roundings than this for each action.
_ROUNDINGS_PER_ACTION = 4
# Weighting the values by the start distribution makes one rounding for each state, and fewer than this besides.
_OTHER_START_ROUNDINGS = 6
# One stage of a forward pass makes fewer roundings than this, apart from its sums.
_OTHER_ROUNDINGS_PER_STAGE = 30
# NumPy adds an array pairwise, so a total of any length passes each term through fewer roundings than this.
_ROUNDINGS_PER_TOTAL = 200

Interval = tuple[float, float]
"""A lower and an upper bound."""


@dataclass(frozen=True)
class ProvedBounds:
    """Everything that has been proved about an answer. Each figure includes all rounding error."""

    value_errors: Floats
    """For each state, a bound on the distance between the computed value and the policy's true value."""
    totals: Sequence[Interval]
    """For each limit, an interval that contains the policy's true total."""
    least: float
    """The dual bound: no policy that meets the limits costs less than this."""
    regrets: Floats | None
    """For each state, a bound on the computed value minus the optimal value. It is None if there are limits."""
    dual_error: float
    """How far the Lagrangian's computed values had to be moved to prove `least`, weighted by the start distribution."""


def bound_in_floating_point(optimum: Optimum, primal: "PolicyBounds", oracle: ValueOracle) -> ProvedBounds:
    """Prove the primal and the dual bounds of an answer. `primal` belongs to the answer's plan."""
    mdp = optimum.plan.mdp
    rows = optimum.rows
    dual_values = optimum.lagrangian_values

    value_errors = primal.value_errors()
    totals = [primal.enclose_total(row) for row in rows]

    # With limits, optimality is claimed only from the start. Without them it is claimed from every state, so the
    # dual bound must be as tight as the primal one.
    acceptable_error = primal.acceptable_uniform_error
    if rows:
        acceptable_error = _UNIFORM_BOUND_TOLERANCE * primal.cost_scale / float(mdp.start.sum())
    lower_bound, overestimates = dual_bound(
        mdp, mdp.cost, rows, optimum.multipliers, dual_values, oracle, acceptable_error
    )

    regrets = None
    if not rows:
        # The Lagrangian is then the cost itself, so each optimal value is at least `dual_values − overestimates`.
        regrets = mdp.state_values(optimum.plan.values) - mdp.state_values(dual_values) + overestimates
    dual_error = weight_by_start(mdp, np.abs(overestimates))
    return ProvedBounds(value_errors, totals, lower_bound, regrets, dual_error)


def dual_bound(
    mdp: MDP,
    cost: Floats,
    rows: Sequence[Row],
    multipliers: Floats,
    values: Values,
    oracle: ValueOracle,
    acceptable_error: float = 0.0,
) -> tuple[float, Floats]:
    """Bound from below the cost of every policy that meets the limits in `rows`.

    `values` approximates the optimal values of the Lagrangian. The bound is true whatever they are, and is tight if
    they and the `multipliers` are optimal. The statewise enclosure is skipped if the uniform one is within
    `acceptable_error`.

    Return the bound, and for each state the most by which `values` can overestimate the Lagrangian's optimal value.
    """
    lagrangian_cost, offset = lagrangian_rounded_down(cost, rows, multipliers)
    uniform_overestimate, _ = uniform_error_bounds(mdp, lagrangian_cost, values)
    overestimates = np.full(mdp.state_count, uniform_overestimate)
    if not uniform_overestimate <= acceptable_error:
        overestimates = np.minimum(overestimates, statewise_overestimates(mdp, lagrangian_cost, values, oracle))

    start_value, rounding_error = start_value_with_error(mdp, values)
    bound = start_value - rounding_error - weight_by_start(mdp, overestimates) - offset
    # If no cost is negative then 0 is a bound too. Only this can certify an optimal cost of exactly 0.
    trivial_bound = 0.0 if cost.min() >= 0 else -np.inf
    return max(bound, trivial_bound), overestimates


class PolicyBounds:
    """Bounds on the true values and totals of one policy, and the scales that their errors are measured against.

    A figure's scale is normally its own magnitude. But where costs of both signs nearly cancel, floating point cannot
    give their sum a small relative error. If `allow_cancellation` is true, a scale is therefore at least `CANCELLING`
    times the *gross* figure, which is the same sum with every cost taken as positive.
    """

    def __init__(self, plan: EvaluatedPolicy, oracle: ValueOracle, allow_cancellation: bool) -> None:
        self._plan = plan
        self._oracle = oracle
        self._allow_cancellation = allow_cancellation
        self.chain = markov_chain(plan.mdp, plan.policy)

    @cached_property
    def value_scales(self) -> Floats:
        """The scale of each state's value."""
        chain = self.chain
        scales = np.abs(chain.state_values(self._plan.values))
        has_both_signs = self._allow_cancellation and chain.cost.min() < 0 < chain.cost.max()
        if not has_both_signs:
            return scales
        gross_values = chain.state_values(self._oracle(chain, np.abs(chain.cost)))
        return np.maximum(scales, CANCELLING * gross_values)

    @cached_property
    def cost_scale(self) -> float:
        """The scale of the policy's cost from the start."""
        plan = self._plan
        floor = CANCELLING * plan.gross(plan.mdp.cost) if self._allow_cancellation else 0.0
        return max(abs(plan.cost), floor)

    @cached_property
    def acceptable_uniform_error(self) -> float:
        """The widest uniform bound that is tight enough for the cost and for every reported state's value."""
        smallest_value_scale = float(self.value_scales[: count_reported_states(self.chain)].min())
        # A start distribution may add up to more than 1, as when it counts many assets.
        cost_scale_per_unit = self.cost_scale / float(self.chain.start.sum())
        return _UNIFORM_BOUND_TOLERANCE * min(smallest_value_scale, cost_scale_per_unit)

    def value_errors(self) -> Floats:
        """Bound, for each state, the distance between the plan's value and the policy's true value."""
        return self._bound_errors(self._plan.mdp.cost, self._plan.values, self.acceptable_uniform_error)

    def enclose_total(self, row: Row) -> Interval:
        """Return an interval that contains the policy's true total of a limit's amounts."""
        plan = self._plan
        chain = self.chain
        if self._forward_pass and row.amounts.min() >= 0:
            occupation, relative_error = self._forward_pass
            total = float(np.sum(row.amounts[plan.policy.pairs] * occupation))
            return total * (1 - relative_error), total * (1 + relative_error)

        # Treat the amounts as costs: the solver proposes their values on the chain, and the enclosure checks them.
        values = plan.known_values(row.amounts) or self._oracle(chain, by_state(plan.mdp, plan.policy, row.amounts))
        reported_total = plan.total(row.amounts)
        scale = max(abs(row.nearest_bound(reported_total)), abs(reported_total))
        errors = self._bound_errors(row.amounts, values, _UNIFORM_BOUND_TOLERANCE * scale / chain.start.sum())
        total, rounding_error = start_value_with_error(chain, values)
        error = rounding_error + weight_by_start(chain, errors)
        return total - error, total + error

    @cached_property
    def _forward_pass(self) -> tuple[Floats, float] | None:
        """The occupation measure over a finite horizon, computed stage by stage, and a bound on its relative error.

        No term of that recursion is negative, so nothing cancels and each rounding adds only a relative error. One
        pass then serves every limit whose amounts are not negative. This is None if there is no horizon, or if the
        error would be too large.
        """
        plan = self._plan
        mdp = plan.mdp
        if mdp.stages is None:
            return None
        stage_count = len(mdp.stages)
        most_inflows = np.bincount(mdp.kernel.matrix().indices).max()
        # The policy's probabilities in a state add up to 1 only to within this error.
        policy_error = max_abs(np.bincount(mdp.state_of(plan.policy.pairs), plan.policy.probability) - 1)
        roundings_per_stage = most_inflows + 2 * self.chain.kernel.terms + stage_count + _OTHER_ROUNDINGS_PER_STAGE
        error_per_stage = policy_error + roundings_per_stage * UNIT_ROUNDOFF
        relative_error = stage_count * error_per_stage + _ROUNDINGS_PER_TOTAL * UNIT_ROUNDOFF
        if not relative_error < _FORWARD_PASS_TOLERANCE:
            return None
        return plan.occupation_from(mdp.start), float(relative_error)

    def _bound_errors(self, amounts: Floats, values: Values, acceptable_error: float) -> Floats:
        """Bound, for each state, the distance between `values` and the chain's true values of `amounts`.

        `amounts` has an entry for each pair of the MDP. The statewise enclosure is skipped if the uniform one is
        within `acceptable_error`.
        """
        chain = self.chain
        step_cost = by_state(self._plan.mdp, self._plan.policy, amounts)
        step_cost_error = self._averaging_error(amounts)
        lowest_cost = step_cost - step_cost_error

        # Values rise with costs, so the lowest possible costs give the lower bound, and the highest give the upper.
        below, above = uniform_error_bounds(chain, lowest_cost, values)
        if step_cost_error.any():
            _, above = uniform_error_bounds(chain, step_cost + step_cost_error, values)
        if max(below, above) <= acceptable_error:
            return np.full(chain.state_count, max(below, above))

        # The statewise enclosure is one-sided. A chain has no choices, so negating its costs negates its true values,
        # and an overestimate of the negated values is an underestimate of the original ones.
        overestimates = statewise_overestimates(chain, lowest_cost, values, self._oracle)
        negated_values = Values(-values.level, -values.relative)
        underestimates = statewise_overestimates(chain, -step_cost - step_cost_error, negated_values, self._oracle)
        return np.maximum(overestimates, underestimates).clip(min=0)

    def _averaging_error(self, amounts: Floats) -> Floats:
        """Bound the rounding error in each state's average of `amounts` over the actions of a randomised policy."""
        mdp = self._plan.mdp
        policy = self._plan.policy
        if not policy.is_randomised(mdp):
            return np.zeros(1)
        action_counts = np.bincount(mdp.state_of(policy.pairs))
        errors = _ROUNDINGS_PER_ACTION * UNIT_ROUNDOFF * action_counts * by_state(mdp, policy, np.abs(amounts))
        return np.where(action_counts > 1, errors, 0.0)


def start_value_with_error(mdp: MDP, values: Values) -> tuple[float, float]:
    """Return the values weighted by the start distribution, and a bound on the rounding error of that sum."""
    magnitude = weight_by_start(mdp, np.abs(values.level) + (0.0 if mdp.average else np.abs(values.relative)))
    roundings = np.count_nonzero(mdp.start) + _OTHER_START_ROUNDINGS
    return mdp.start_value(values), roundings * UNIT_ROUNDOFF * magnitude


def weight_by_start(mdp: MDP, figures: Floats | float) -> float:
    """Return Σ start(s)·figures(s). A state of weight 0 adds nothing, even if its figure is infinite."""
    return inner(mdp.start, np.where(mdp.start > 0, figures, 0.0))


def count_reported_states(mdp: MDP) -> int:
    """Return how many leading states have their values in a result: all, or with a horizon, those of period 1."""
    return mdp.state_count if mdp.stages is None else int(mdp.stages[1])
