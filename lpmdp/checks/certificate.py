"""The optimality certificate, from the original matrices and sparse products alone.

- Primal: the occupation x follows the policy, balances, and keeps within the limits.
- Values: they satisfy the policy's own equations, so they are what it costs.
- Dual: no pair has a negative reduced cost at the Lagrangian's values, so they bound every policy's cost from below.
- Gap: that bound, less what the limits' bounds are worth, equals the cost of x.

Each residual is turned into an error in the values (see `lpmdp.mdp.norm_weights`), and their sum is the `error_bound`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats, compact, inner, largest, pick
from lpmdp.base.words import listed, quoted
from lpmdp.checks.bellman import bellman_residual, lagrangian
from lpmdp.mdp.answer import EvaluatedPolicy, FarkasCertificate, Method, Optimum
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP, Values
from lpmdp.mdp.norm_weights import NormWeights, norm_weights
from lpmdp.mdp.policy_kernel import PolicyKernel

# Gains closer than this share of the largest count as equal.
_SAME_GAIN = 1e-10


@dataclass(frozen=True)
class DualBound:
    """No policy within the rows costs less than `least`. `slack` is what negative reduced costs took off it."""

    least: float
    slack: float


def certify(optimum: Optimum, *, optimal: bool = True) -> Check:
    """With `optimal` false, the plan need only be feasible and rightly costed; the gap is reported."""
    plan, mdp, rows = optimum.plan, optimum.plan.mdp, optimum.rows
    weights, kernel = norm_weights(mdp), PolicyKernel(mdp, plan.policy)
    size = value_scale(optimum)
    weight = float(mdp.start.sum())
    value_error = _value_error(plan, kernel, weights)
    bound = dual_bound(mdp, mdp.cost, rows, optimum.multipliers, optimum.lagrangian_values, weights)
    gap = abs(plan.cost - bound.least - weight * bound.slack) / weight
    if not rows:  # then every state must be optimal, reached or not
        gap = max(gap, _distance(mdp, plan.values, optimum.lagrangian_values))
    broken = [row.name for row in rows if not plan.excess(row) <= TOLERANCE]
    residuals = {
        "balance": _imbalance(plan, kernel),
        "occupation_cost": abs(plan.total(mdp.cost) - plan.cost) / (weight * size),
        "values": value_error / size,
        "limits": max([0.0, *map(plan.excess, rows)]),
        "reduced_costs": bound.slack / size,
        "duality_gap": gap / size,
    }
    error = value_error + bound.slack + gap
    faults = {
        "balance": "the occupation measure does not balance under the policy",
        "occupation_cost": "the occupation measure and the values give different costs",
        "values": "the values are not what the policy costs",
        "limits": f"the policy breaks {listed(map(quoted, broken))}",
        "reduced_costs": "some action would lower the cost",
        "duality_gap": "the cost is not at the dual bound",
    }
    found = [
        f"{faults[name]} (by {residual:.1e})"
        for name, residual in residuals.items()
        if not residual <= TOLERANCE and (optimal or name != "duality_gap")
    ]
    if optimal and not found and not error <= TOLERANCE * size:
        found = [f"the residuals add up to {error / size:.1e} of the largest value"]
    claim = "no policy within the limits costs less" if rows else "no policy does better from any state"
    if not optimal:
        claim, error = "the policy keeps within the limits and costs what is shown", value_error
    says = "; ".join(found) or f"{claim}, to within {max(error / size, 1e-16):.0e} of the largest value"
    figures = {**residuals, "error_bound": error, "bound": mdp.to_rate * bound.least}
    return Check(not found, says, {**figures, "tolerance": TOLERANCE})


def certify_cost(plan: EvaluatedPolicy) -> Check:
    """That a plan is rightly costed, with no claim that it is good."""
    mdp, kernel = plan.mdp, PolicyKernel(plan.mdp, plan.policy)
    size = value_scale(Optimum(plan, [], np.zeros(0), plan.values, Method.AUTO))
    residuals = {"balance": _imbalance(plan, kernel), "values": _value_error(plan, kernel, norm_weights(mdp)) / size}
    passed = all(residual <= TOLERANCE for residual in residuals.values())
    says = f"the policy's own equations hold to {max(*residuals.values(), 1e-16):.0e} of the largest value"
    return Check(passed, says, {**residuals, "tolerance": TOLERANCE})


def certify_infeasible(proof: FarkasCertificate) -> Check:
    """Every policy's priced use of the rows must exceed what their bounds are worth."""
    mdp, rows = proof.mdp, proof.rows
    bound = dual_bound(
        mdp, np.zeros(mdp.pair_count), rows, proof.multipliers, proof.lagrangian_values, norm_weights(mdp)
    )
    worth = sum(
        abs(multiplier * row.active_bound(multiplier)) for row, multiplier in zip(rows, proof.multipliers, strict=True)
    )
    margin = bound.least / (worth or abs(bound.least) or 1.0)
    passed = margin > 1e-13
    says = "every policy breaks some limit" if passed else "the prices do not show that the limits cannot be met"
    return Check(passed, says, {"margin": margin})


def dual_bound(
    mdp: MDP, cost: Floats, rows: Sequence[Row], multipliers: Floats, values: Values, weights: NormWeights
) -> DualBound:
    """Weak duality: a bound that holds for any prices and any values."""
    cost, offset = lagrangian(cost, rows, multipliers)
    falling = 0.0
    if isinstance(values.level, np.ndarray):
        # A pair that leads to a higher gain cannot recur, whatever its cost, unless some pair leads back down.
        drift = mdp.kernel.expect(values.level) - mdp.per_pair(values.level)
        same = _SAME_GAIN * largest(values.level)
        if drift.min() < -same:
            falling = float(np.ptp(values.level))
        else:
            cost = np.where(drift > same, np.inf, cost)
    room = float(bellman_residual(mdp, cost, values, compact(weights.by_pair)).min())
    slack = falling + float(np.maximum(-room, 0.0)) * _reach(mdp, weights)
    return DualBound(mdp.start_value(values) - slack * float(mdp.start.sum()) - offset, slack)


def value_scale(optimum: Optimum) -> float:
    """The largest value, priced or not. Under the average criterion, the largest gain or cost rate of a step."""
    plan, mdp = optimum.plan, optimum.plan.mdp
    both = (plan.values, optimum.lagrangian_values)
    if not mdp.average:
        return max(largest(values.level + values.relative) for values in both) or 1.0
    steps = largest(pick(mdp.cost, plan.policy.pairs)) / float(pick(mdp.duration, plan.policy.pairs).max())
    return max(steps, *(largest(values.level) for values in both)) or 1.0


def _reach(mdp: MDP, weights: NormWeights) -> float:
    return 1.0 if mdp.average else 1 + largest(weights.by_state)


def _distance(mdp: MDP, one: Values, other: Values) -> float:
    return largest(one.level - other.level + (0.0 if mdp.average else one.relative - other.relative))


def _value_error(plan: EvaluatedPolicy, kernel: PolicyKernel, weights: NormWeights) -> float:
    mdp, values = plan.mdp, plan.values
    residual = kernel.per_state(mdp.cost) + kernel.expect(values.relative) - values.relative
    residual -= values.level * compact(kernel.per_state(mdp.sojourn_time))
    error = largest(residual / compact(kernel.per_state(weights.by_pair))) * _reach(mdp, weights)
    if isinstance(values.level, np.ndarray):
        error += largest(kernel.expect(values.level) - values.level)
    return error


def _imbalance(plan: EvaluatedPolicy, kernel: PolicyKernel) -> float:
    """The share of the occupation that is negative, off the policy, or out of balance."""
    mdp, occupation = plan.mdp, plan.occupation
    by_state = plan.state_occupation
    astray = np.abs(occupation - kernel.per_pair(by_state)).sum() - occupation.clip(max=0).sum()
    residual = by_state - kernel.spread(by_state) - (0.0 if mdp.average else mdp.start)
    time = inner(kernel.per_state(mdp.sojourn_time), by_state) / float(mdp.start.sum())
    return float((astray + np.abs(residual).sum()) / (np.abs(occupation).sum() or 1.0) + abs(time - 1))
