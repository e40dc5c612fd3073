"""Rigorous bounds, rounding included, on how far the optimal values of an MDP can lie below some given ones.

The quick bound is MacQueen's, or Odoni's: one number for all states, from the least Bellman residual. Where that is too
wide for some state, the reduced costs, rounded down, become the costs of a second MDP. Its optimal values are the error
itself, state by state. An oracle proposes them, and one more Bellman step proves them, so the oracle is not trusted.

The MDP is taken with each row of probabilities rescaled to add up to exactly 1.
"""

from collections.abc import Callable

import numpy as np

from lpmdp.base.arrays import Floats, compact, largest
from lpmdp.base.errors import InputError, SolverError
from lpmdp.checks.bellman import UNIT, bellman_residual, minimum_by_state
from lpmdp.mdp.equations import expected_change
from lpmdp.mdp.model import MDP, Values
from lpmdp.mdp.norm_weights import norm_weights
from lpmdp.mdp.structure import choice_of_ending, end_components

ValueOracle = Callable[[MDP, Floats], Values]
"""Proposes the optimal values of a cost."""

# Room for the oracle's own error, as a share of the terms of each Bellman step.
_MARGIN = 1e-21


def quick_errors(mdp: MDP, cost: Floats, values: Values) -> tuple[float, float]:
    """How far any optimal value can lie below the given one, and how far above."""
    if isinstance(values.level, np.ndarray):
        return np.inf, np.inf
    weights = norm_weights(mdp)
    by_pair, reach = compact(weights.by_pair), _reach(mdp, weights.by_state)
    residual = bellman_residual(mdp, cost, values, by_pair)
    rounding = _rounding(mdp) * 2 * (largest(values.relative) / float(by_pair.min()) + abs(values.level))
    return reach * max(rounding - float(residual.min()), 0.0), reach * max(rounding + float(residual.max()), 0.0)


def errors_below(mdp: MDP, cost: Floats, values: Values, oracle: ValueOracle) -> Floats:
    """How far each state's optimal value can lie below the given one. Infinite where nothing is proved."""
    try:
        if not isinstance(values.level, np.ndarray):
            reduced, margin = _reduced_costs(mdp, cost, values)
            if not isinstance((error := oracle(mdp, reduced - margin)).level, np.ndarray):
                slack = _slack(mdp, _reduced_costs(mdp, reduced, error)[0])
                rounding = 4 * UNIT * (abs(error.level) + (0.0 if mdp.average else np.abs(error.relative)))
                return slack + rounding - mdp.state_values(error)
        return _multichain_errors(mdp, cost, values, oracle)
    except (SolverError, InputError):  # singular equations, or no norm in which to bound what the oracle left
        return np.full(mdp.state_count, np.inf)


def _multichain_errors(mdp: MDP, cost: Floats, values: Values, oracle: ValueOracle) -> Floats:
    """First a bound on the gain of staying in each end component, and then one on the choice of where to end."""
    ends, given = end_components(mdp), mdp.state_values(values)
    group, kept = ends.groups, ends.stays | mdp.per_pair(ends.component < 0)

    def least(by_state: Floats) -> Floats:
        by_group = np.full(group.max() + 1, np.inf)
        np.minimum.at(by_group, group, by_state)
        return by_group

    within, gains = mdp.restricted(kept), least(given)
    reduced, margin = _reduced_costs(within, cost[kept], Values(gains[group], values.relative))
    error = oracle(within, np.where(ends.stays[kept], reduced - margin, 0.0))
    change = least(within.state_values(error))
    rest = _reduced_costs(within, reduced, Values(change[group], error.relative))[0] / norm_weights(within).by_pair
    change += 1.001 * least(minimum_by_state(within, rest)).clip(max=0)
    staying = gains + change - 4 * UNIT * np.where(change != 0, np.abs(gains) + np.abs(change), 0.0)
    ending = choice_of_ending(mdp, ends, staying[: ends.count])
    return errors_below(ending, ending.cost, Values(0.0, gains), oracle)[group] + (given - gains[group])


def _reduced_costs(mdp: MDP, cost: Floats, values: Values) -> tuple[Floats, Floats]:
    """Q(s, a) − v(s), rounded down; and a margin that is far smaller than its terms."""
    change, moves = expected_change(mdp, values.relative)
    whole = mdp.per_pair(mdp.state_values(values))
    terms = np.abs(cost) + moves + mdp.sojourn_time * np.abs(whole)
    reduced = cost + (1 - mdp.stop_probability) * change - mdp.sojourn_time * whole
    return reduced - _rounding(mdp) * terms, _MARGIN * (terms + mdp.per_pair(np.abs(values.relative)))


def _slack(mdp: MDP, reduced: Floats) -> float:
    if reduced.min() >= 0:
        return 0.0
    weights = norm_weights(mdp)
    return -float((reduced / weights.by_pair).min()) * _reach(mdp, weights.by_state)


def _reach(mdp: MDP, by_state: Floats | float) -> float:
    """A little over, for the rounding of the weights and of the last few steps."""
    return 1.001 * (1.0 if mdp.average else 1 + largest(by_state))


def _rounding(mdp: MDP) -> float:
    """Of one Bellman step, as a share of its terms: the products, the rescaling of the row, and the few steps after."""
    return (2 * mdp.kernel.terms + 30) * UNIT
