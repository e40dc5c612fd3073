"""The certificate of the total-cost criterion: the policy ends, costs what is reported, and no other does better.

The graph of the model shows that the policy ends with probability 1, and that no policy is sure to end from a state
whose value is infinite. Three residuals, each relative to the figure that it concerns, then complete the proof.

    residual      what it measures
    ------------  -----------------------------------------------------------------------------------------------
    values        The distance from the reported values and totals to the policy's true ones.
    limits        How far the policy's true totals can lie outside the limits.
    duality_gap   The policy's true cost minus a lower bound for all policies that end and keep the limits.

`total_bounds` supplies the bounds, with all rounding error. If costs of both signs cancel around a cycle, floating
point cannot show that the cycle gains nothing. A small model is then settled in exact rational arithmetic. A large
model is first given to `total_scaling`, which needs no linear solve.
"""

import math

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.checks.bellman import UNIT_ROUNDOFF, lagrangian_rounded_down
from lpmdp.checks.certificate import suits_fractions
from lpmdp.checks.total_bounds import PolicyTotals, bound_from_below
from lpmdp.checks.total_claim import TotalCostClaim
from lpmdp.checks.total_scaling import bound_by_scaling
from lpmdp.mdp.check import CANCELLING, TOLERANCE, Check

__all__ = ["TotalCostClaim", "certify_total"]

# A product, an exactly rounded sum and a subtraction together err by less than this share of their terms.
_SUM_ERROR = 4 * UNIT_ROUNDOFF
# Up to this many states linear solves are quick, and they give tighter bounds than scaling the values does.
_MAX_STATES_WITHOUT_SCALING = 1000

_FAILURE_MESSAGES = {
    "values": "the values and totals were not shown to be the policy's",
    "limits": "the policy was not shown to keep the limits",
    "duality_gap": "the cost is not at the dual bound",
}
_ROUNDED = "rounding included"
_NO_BOUND = (
    "no lower bound was proved: the dual values are wrong, or a cycle gains, or its costs cancel within rounding"
)


def certify_total(claim: TotalCostClaim, *, optimal: bool = True) -> Check:
    """Check that a policy ends, keeps its limits, costs what is reported, and is the best of those that end.

    If `optimal` is false, the duality gap and the bound are still reported, but they cannot fail the check.
    """
    if fault := claim.find_structural_fault():
        return Check(False, fault, {"tolerance": TOLERANCE})
    if optimal and claim.mdp.state_count > _MAX_STATES_WITHOUT_SCALING and (quick := _judge_by_scaling(claim)):
        return quick
    check = _judge(claim, optimal, local_margin=False)
    if check.passed:
        return check
    second_try = _judge(claim, optimal, local_margin=True)
    return second_try if second_try.passed else check


def _judge_by_scaling(claim: TotalCostClaim) -> Check | None:
    """Return a check that has passed, or None if scaling the values does not prove the claim within the tolerance."""
    errors = bound_by_scaling(claim)
    if errors is None:
        return None
    values = np.where(claim.valued, claim.values, 0.0)
    scales = _find_least_scales(claim.mdp.cost, values)
    cost, cost_rounding = _from_start(claim, values)
    error, error_rounding = _from_start(claim, errors)
    cost_error = error + error_rounding + 2 * cost_rounding
    residual = _relative(errors, scales)
    # The policy may cost that much more than is claimed, and the best policy that much less.
    gap = 2 * max(residual, _relative(cost_error, _from_start(claim, scales)[0]))
    residuals = {"values": residual, "limits": 0.0, "duality_gap": gap}
    check = _give_verdict(claim, True, residuals, float(errors.max()) + cost_error, cost - cost_error, _ROUNDED)
    return check if check.passed else None


def _judge(claim: TotalCostClaim, optimal: bool, local_margin: bool) -> Check:
    """Compare the residuals with the tolerance. The bounds are rigorous with either kind of margin."""
    mdp = claim.mdp
    policy = PolicyTotals(claim.moves, claim.used.pairs, claim.used.probability, local_margin)
    values = np.where(claim.valued, claim.values, 0.0)
    correction, error = policy.enclose(mdp.cost, values)
    value_errors = np.abs(correction) + error
    scales = _find_scales(policy, mdp.cost, values)
    cost, cost_rounding = _from_start(claim, values)
    cost_error = _from_start(claim, value_errors)[0] + cost_rounding
    cost_scale = _from_start(claim, scales)[0]
    limit_residual, total_residual = _check_rows(claim, policy)

    def measure_gap(state_bounds: Floats | None, bound: float) -> float:
        gap = _relative(abs(cost - bound) + cost_error, cost_scale)
        if claim.rows or state_bounds is None:
            return gap
        return max(gap, _relative((values + value_errors - state_bounds)[claim.compared], scales[claim.compared]))

    arithmetic = _ROUNDED
    state_bounds, bound = _bound_in_floating_point(claim, local_margin)
    is_open = not measure_gap(state_bounds, bound) <= TOLERANCE if optimal else state_bounds is None
    if is_open and suits_fractions(mdp):
        from lpmdp.checks.total_exact import bound_in_fractions

        if exact_bounds := bound_in_fractions(claim):
            state_bounds, bound = exact_bounds
            arithmetic = "with the bound in fractions"

    residuals = {
        "values": max(_relative(value_errors, scales), total_residual),
        "limits": limit_residual,
        "duality_gap": measure_gap(state_bounds, bound),
    }
    error_bound = float(value_errors.max()) + (abs(cost - bound) if optimal else 0.0)
    return _give_verdict(claim, optimal, residuals, error_bound, bound, arithmetic)


def _give_verdict(
    claim: TotalCostClaim, optimal: bool, residuals: dict[str, float], error_bound: float, bound: float, arithmetic: str
) -> Check:
    figures = {**residuals, "error_bound": error_bound, "bound": claim.mdp.sign * bound, "tolerance": TOLERANCE}
    required = {name: value for name, value in residuals.items() if optimal or name != "duality_gap"}
    failures = [
        _NO_BOUND if name == "duality_gap" and bound == -math.inf else f"{_FAILURE_MESSAGES[name]} (by {value:.1e})"
        for name, value in required.items()
        if not value <= TOLERANCE
    ]
    if failures:
        return Check(False, "; ".join(failures), figures)
    accuracy = max(*required.values(), UNIT_ROUNDOFF)
    says = f"the policy is sure to end, and {_describe_claim(claim, optimal)}, to within {accuracy:.0e}, {arithmetic}"
    return Check(True, says, figures)


def _describe_claim(claim: TotalCostClaim, optimal: bool) -> str:
    if not optimal:
        return "it keeps within the limits and its totals are as shown" if claim.rows else "its totals are as shown"
    if claim.rows:
        return "no policy that ends within the limits does better"
    if np.array_equal(claim.compared, claim.valued):
        return "no policy that ends does better from any state with a finite value"
    return "no policy that ends does better from any state that the start can reach"


def _find_scales(policy: PolicyTotals, amounts: Floats, totals: Floats) -> Floats:
    """Return the size against which the error of each state's total is judged.

    It is the total itself, unless amounts of both signs cancel in it.
    """
    scales = _find_least_scales(amounts, totals)
    if amounts.min() < 0 < amounts.max():
        return np.maximum(scales, CANCELLING * policy.estimate(np.abs(amounts)))
    return scales


def _find_least_scales(amounts: Floats, totals: Floats) -> Floats:
    """Return the size of each total. A total of 0 has none, so it is given a small share of the smallest amount."""
    sizes = np.abs(amounts[amounts != 0])
    return np.maximum(np.abs(totals), CANCELLING * sizes.min() if len(sizes) else 0.0)


def _check_rows(claim: TotalCostClaim, policy: PolicyTotals) -> tuple[float, float]:
    """Return the largest relative violation of a limit, and the largest relative error of a reported total."""
    violation = mismatch = 0.0
    for index, row in enumerate(claim.rows):
        guess = policy.estimate(row.amounts)
        correction, errors = policy.enclose(row.amounts, guess)
        total, rounding = _from_start(claim, guess + correction)
        error = _from_start(claim, errors)[0] + rounding
        scale = _from_start(claim, _find_scales(policy, row.amounts, guess))[0]
        violation = max(violation, _relative(max(total - row.upper, row.lower - total) + error, scale))
        if claim.totals is not None:
            mismatch = max(mismatch, _relative(abs(claim.totals[index] - total) + error, scale))
    return violation, mismatch


def _bound_in_floating_point(claim: TotalCostClaim, local_margin: bool) -> tuple[Floats | None, float]:
    """Return lower bounds on each state's Lagrangian total, and on the cost of every policy that ends within limits."""
    cost, offset = lagrangian_rounded_down(claim.mdp.cost, claim.rows, claim.multipliers)
    guess = np.where(claim.compared, claim.lagrangian_values, 0.0)
    if not (np.isfinite(guess).all() and math.isfinite(offset)):
        return None, -math.inf
    state_bounds = bound_from_below(claim.moves.take(claim.rival_pairs), cost[claim.rival_pairs], guess, local_margin)
    if state_bounds is None:
        return None, -math.inf
    total, rounding = _from_start(claim, state_bounds)
    return state_bounds, total - offset - rounding - _SUM_ERROR * abs(offset)


def _from_start(claim: TotalCostClaim, by_state: Floats) -> tuple[float, float]:
    """Weight the states' figures by the start. Return the sum, and a bound on its rounding error."""
    starts = np.flatnonzero(claim.mdp.start)
    terms = claim.mdp.start[starts] * by_state[starts]
    if not np.isfinite(terms).all():
        return math.inf, math.inf
    return math.fsum(terms), _SUM_ERROR * float(np.abs(terms).sum())


def _relative(errors: Floats | float, scales: Floats | float) -> float:
    """Return the largest ratio of an error to its scale. A positive error on a scale of 0, or a NaN, gives infinity."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(np.less_equal(errors, 0), 0.0, np.divide(errors, scales))
    return math.inf if np.isnan(ratios).any() else float(ratios.max(initial=0.0))
