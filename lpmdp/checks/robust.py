"""The certificate of a robust solve: a proof, from the robust Bellman residual, that the answer is right.

A pair's *advantage* at the values v is its worst-case expectation of c + β·v(next state), minus v(state). The robust
Bellman operator is monotone (Iyengar, 2005; Nilim and El Ghaoui, 2005), which gives two facts.

- If no advantage of the policy's pairs is above 0, then the policy costs at most v, whatever nature chooses.
- If no advantage of any pair is below 0, then nature can make every policy cost at least v.

The reported values meet these conditions only nearly. The certificate finds the shifts of the values that meet them
exactly, with rounding error included, and those shifts bound the error. It passes if no residual exceeds the tolerance.

    residual          what it measures
    ----------------  ----------------------------------------------------------------------------------------------
    values            The distance from the reported values to the policy's worst-case values.
    optimality        How far the policy's worst-case values can lie above the least that any policy has.
    intervals         How far nature's reported rows lie outside their intervals, or are from adding up to 1.
    nature            The distance from the reported values to what the policy costs under nature's reported rows.

The bounds have one size for all states, so they are relative to the largest value. A huge value in one state could then
hide an error in another. Each state's own equation must therefore also hold, relative to the size of its own terms.

Comparisons are written as `not residual <= TOLERANCE` so that a residual of NaN fails.
"""

import math

import numpy as np

from lpmdp.base.arrays import Floats, Ints, inner, max_abs
from lpmdp.base.words import figure, quoted
from lpmdp.checks.bellman import UNIT_ROUNDOFF, minimum_by_state
from lpmdp.checks.robust_bellman import IntervalRows, RobustWeights, robust_weights
from lpmdp.mdp.check import CANCELLING, TOLERANCE, Check
from lpmdp.mdp.model import MDP, Values

# A value within this share of the largest one cannot be told from 0, so its equation has no scale of its own.
_NEGLIGIBLE_SHARE = 1e-13
# Storing a value as a level plus a relative value costs about this many roundings of those two parts.
_STORAGE_ROUNDINGS = 16

_FAILURE_MESSAGES = {
    "values": "the values are not the policy's worst case",
    "optimality": "another action has a better worst case",
    "intervals": "nature's probabilities leave their intervals or do not add up to 1",
    "nature": "nature's probabilities do not give the reported values",
}


def certify_robust(
    mdp: MDP, confidence: float, pairs: Ints, values: Values, nature: Floats, *, optimal: bool = True
) -> Check:
    """Check that `values` are a policy's worst case, that `nature` attains them, and that no policy does better.

    `pairs` holds the policy's pair in each state. `nature` holds a probability for each outcome of `mdp.uncertain`, or
    for only the outcomes of the policy's pairs. If `optimal` is false, a better policy cannot fail the check.
    """
    rows = IntervalRows.read(mdp, confidence)
    if fault := _find_malformed_part(mdp, pairs, values, nature):
        return Check(False, fault)
    chosen = rows.take(pairs)
    if len(nature) == len(rows.low):
        nature = nature[rows.entries_of(pairs)]
    if len(nature) != len(chosen.low):
        return Check(False, "nature's probabilities are not one for each outcome of the policy's actions")
    weights = robust_weights(mdp, rows)
    if not weights.least.min() > 0:
        return Check(False, "nature can make actions that take no time follow one another without end")

    advantage, rounding = rows.by_parts(lambda part: part.maximise_with_error(*part.advantages_with_magnitudes(values)))
    errors = _Errors(mdp, chosen, pairs, values, nature, weights)
    policy_residual = np.abs(advantage[pairs]) + rounding[pairs]
    shortfall = np.maximum(rounding - advantage, 0)
    value_error = errors.bound(policy_residual)
    distance_below = errors.spread * float((shortfall / weights.least).max())
    nature_residual = _nature_residual(chosen, values, nature)
    # Each entry holds a proved bound on an error, and the residual of each state's own equation.
    measured = {
        "values": (value_error, policy_residual),
        "optimality": (value_error + distance_below, -minimum_by_state(mdp, -shortfall)),
        "nature": (errors.bound(nature_residual), nature_residual),
    }
    by_state = {name: errors.relative(bound, residual) for name, (bound, residual) in measured.items()}
    by_state["intervals"] = _interval_violations(chosen, nature)
    residuals = {name: float(errors_by_state.max()) for name, errors_by_state in by_state.items()}

    least_cost = inner(mdp.start, values.level + values.relative) - distance_below * float(mdp.start.sum())
    figures = {
        **residuals,
        "error_bound": value_error + distance_below if optimal else value_error,
        "bound": mdp.to_rate * least_cost,
        "tolerance": TOLERANCE,
    }
    required = [name for name in _FAILURE_MESSAGES if optimal or name != "optimality"]
    if failures := [name for name in required if not residuals[name] <= TOLERANCE]:
        # Against wrong values, the other advantages say nothing about the policy or about nature.
        if "values" in failures:
            failures = [name for name in failures if name in ("values", "intervals")]
        return Check(False, "; ".join(_describe_failure(mdp, name, by_state[name]) for name in failures), figures)

    claim = "the values are the policy's worst case, and nature's rows attain them"
    if optimal:
        claim = "the values are the policy's worst case, nature's rows attain them, and no policy has a better one"
    accuracy = max(*(residuals[name] for name in required), UNIT_ROUNDOFF)
    return Check(True, f"{claim}, to within {accuracy:.0e} of {errors.scale_name}, rounding included", figures)


class _Errors:
    """Turns the residuals of the states' equations into bounds on the values, and into relative errors."""

    def __init__(
        self, mdp: MDP, chosen: IntervalRows, pairs: Ints, values: Values, nature: Floats, weights: RobustWeights
    ) -> None:
        self.policy_weights = weights.least[pairs]
        self.spread = 1 + float(weights.by_state.max())
        """The most that a shift of 1 moves the value of any state."""

        sizes = np.abs(values.level + values.relative)
        probabilities = np.clip(nature, chosen.low, chosen.high)
        gross_cost = chosen.expect(probabilities, np.abs(chosen.cost))
        self.scale = max(max_abs(sizes), CANCELLING * max_abs(gross_cost))
        self.scale_name = "the largest value"
        negligible = _NEGLIGIBLE_SHARE * self.scale
        # If nature denies every reward, the values are 0 but for the rounding of the nominal rewards.
        nominal_rounding = _NEGLIGIBLE_SHARE * max_abs(mdp.cost[pairs])
        if self.scale < nominal_rounding:
            self.scale = nominal_rounding / TOLERANCE
            self.scale_name = f"{figure(self.scale)}, since every value is 0 but for rounding"
            negligible = nominal_rounding

        terms = gross_cost + chosen.expect(probabilities, (1 - chosen.stop_probability) * sizes[chosen.next_state])
        stored = abs(values.level) + np.abs(values.relative)
        self.state_scales = np.maximum(sizes, terms) + _STORAGE_ROUNDINGS * UNIT_ROUNDOFF * stored / TOLERANCE
        self.state_scales[np.maximum(sizes, terms) <= negligible] = self.scale

    def bound(self, residual: Floats) -> float:
        """Return the greatest error in a value, given the residual of each of the policy's equations."""
        return self.spread * float((residual / self.policy_weights).max())

    def relative(self, bound: float, residual: Floats) -> Floats:
        """Return each state's relative residual. The state with the largest residual also answers for the `bound`."""
        errors = _divide(residual, self.state_scales)
        worst = int(residual.argmax())
        errors[worst] = max(errors[worst], float(_divide(np.array(bound), np.array(self.scale))))
        return errors


def _divide(errors: Floats, scales: Floats) -> Floats:
    """Divide errors by their scales. A positive error on a scale of 0, or a NaN, gives infinity."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(errors <= 0, 0.0, errors / scales)
    return np.where(np.isnan(ratios), math.inf, ratios)


def _find_malformed_part(mdp: MDP, pairs: Ints, values: Values, nature: Floats) -> str | None:
    """Say which part of the answer has the wrong shape or is not finite, if any."""
    if pairs.shape != (mdp.state_count,) or np.any((pairs < mdp.first_pair[:-1]) | (pairs >= mdp.first_pair[1:])):
        return "the policy does not give each state one of its own actions"
    if values.relative.shape != (mdp.state_count,) or np.ndim(values.level) != 0:
        return "the values are not one for each state"
    if not np.isfinite(values.level + values.relative).all():
        return "a value is not a finite number"
    if nature.ndim != 1 or not np.isfinite(nature).all():
        return "nature's probabilities are not a list of finite numbers"
    return None


def _nature_residual(chosen: IntervalRows, values: Values, nature: Floats) -> Floats:
    """Return a bound on the residual of each state's equation, when nature's reported rows are the probabilities."""
    advantages, magnitudes = chosen.advantages_with_magnitudes(values)
    advantage = chosen.expect(nature, advantages)
    magnitude = chosen.expect(np.abs(nature), magnitudes)
    outcomes = np.diff(chosen.first[chosen.first_row])
    return np.abs(advantage) + (outcomes + _STORAGE_ROUNDINGS) * UNIT_ROUNDOFF * magnitude


def _interval_violations(chosen: IntervalRows, nature: Floats) -> Floats:
    """Return, for each state, the most that a probability is outside its interval or that a row's sum is from 1."""
    # A rare outcome may be very costly, so its distance counts relative to its own size.
    outside = np.maximum(chosen.low - nature, nature - chosen.high) - _STORAGE_ROUNDINGS * UNIT_ROUNDOFF
    by_outcome = _divide(outside, np.maximum(chosen.high, np.abs(nature)))
    by_row = np.maximum(np.maximum.reduceat(by_outcome, chosen.first[:-1]), np.abs(chosen.sum_by_row(nature) - 1))
    return np.maximum.reduceat(by_row, chosen.first_row[:-1])


def _describe_failure(mdp: MDP, name: str, by_state: Floats) -> str:
    state = int(by_state.argmax())
    return f"{_FAILURE_MESSAGES[name]} (by {by_state[state]:.1e}, in state {quoted(mdp.states.texts[state])})"
