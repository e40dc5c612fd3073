"""A second opinion on a robust solve: robust value iteration, started from zero, must reach the reported values.

Every sweep gives lower and upper bounds on the least worst-case values, as those of MacQueen (1966) do for an ordinary
MDP. The iteration stops on the width of the bounds. With a horizon, one backward induction gives the values instead.

The check fails if the answer lies outside the bounds. It is inconclusive if the bounds contain the answer but are still
too far apart to confirm it.
"""

import itertools
import time
from collections.abc import Callable

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import inner, max_abs
from lpmdp.base.words import counted, figure
from lpmdp.checks.bellman import UNIT_ROUNDOFF, minimum_by_state
from lpmdp.checks.robust_bellman import IntervalRows, robust_weights
from lpmdp.checks.value_iteration import Bounds
from lpmdp.mdp.check import CANCELLING, TOLERANCE, Check
from lpmdp.mdp.model import MDP, Values

# A model is small if it has at most this many outcomes.
_SMALL_MODEL = 20_000
# A small model may process this many outcomes over all sweeps, so that its verdict is the same on every run.
_SMALL_MODEL_WORK = 10_000_000
# The Python overhead of the rows of one length takes about as long as this many outcomes.
_OVERHEAD_PER_LENGTH = 1_000
# A large model gets this multiple of the time that its solve took.
_TIME_FACTOR = 0.5
# A sweep takes this fraction of the full step. With full steps, the bounds of a periodic chain would close slowly.
_DAMPING = 0.9
# A residual is a difference of relative values, which is uncertain by about this many roundings of the largest one.
_ROUNDINGS_PER_RESIDUAL = 8
# The history gains a point whenever the count of sweeps has grown by this factor, which suits a logarithmic axis.
_HISTORY_SPACING = 1.05


def cross_check_robust(mdp: MDP, confidence: float, values: Values, solve_seconds: float = 0.0) -> Check:
    """Compare the reported least worst-case `values` with the bounds of robust value iteration.

    `solve_seconds` is the time that the solve took, which sets the effort for a large model.
    """
    rows = IntervalRows.read(mdp, confidence)
    claimed = values.level + values.relative
    scale = max(max_abs(claimed), CANCELLING * max_abs(minimum_by_state(mdp, np.abs(mdp.cost)))) or 1.0
    if mdp.stages is None:
        bounds = _iterate(mdp, rows, TOLERANCE * scale, _effort(rows, solve_seconds))
        method = f"{counted(bounds.sweeps, 'sweep')} from zero"
    else:
        bounds = _induct_backwards(mdp, rows)
        method = "backward induction"

    outside = np.maximum(bounds.lower - claimed, claimed - bounds.upper)
    violation = (float(outside.max()) - bounds.rounding) / scale
    width = max(max_abs(bounds.upper - bounds.lower), bounds.rounding) / scale
    converged = width <= TOLERANCE
    lower, upper = sorted(mdp.to_rate * inner(mdp.start, ends) for ends in (bounds.lower, bounds.upper))
    figures = {"converged": converged, "sweeps": bounds.sweeps, "lower": lower, "upper": upper, "width": width}
    history = [(sweep, mdp.to_rate * low, mdp.to_rate * high) for sweep, low, high in bounds.history]

    passed = violation <= TOLERANCE
    if not passed:
        says = f"after {method}, the answer lies outside the bounds by {violation:.1e} of the largest value"
    elif converged:
        accuracy = max(width, violation, UNIT_ROUNDOFF)
        says = f"{method} reached the worst-case values, to within {accuracy:.0e} of the largest"
    else:
        says = (
            f"the answer lies within the bounds, but after {method} they are still {width:.0e} of the largest value "
            f"apart, from {figure(lower, 9)} to {figure(upper, 9)}, which is inconclusive"
        )
    return Check(passed, says, figures, history, inconclusive=not converged)


def _effort(rows: IntervalRows, solve_seconds: float) -> Callable[[int], bool]:
    """Return the test of whether another sweep may follow a given number of them."""
    outcomes = len(rows.low)
    if outcomes <= _SMALL_MODEL:
        sweep_work = outcomes + _OVERHEAD_PER_LENGTH * len(np.unique(np.diff(rows.first)))
        return lambda sweeps: sweeps * sweep_work < _SMALL_MODEL_WORK and not clock.out_of_time()
    deadline = time.perf_counter() + _TIME_FACTOR * solve_seconds
    return lambda sweeps: time.perf_counter() < deadline and not clock.out_of_time()


def _iterate(mdp: MDP, rows: IntervalRows, width: float, may_continue: Callable[[int], bool]) -> Bounds:
    """Sweep until the bounds are at most `width` apart, or until `may_continue(sweeps)` is false."""
    weights = robust_weights(mdp, rows)
    if not weights.least.min() > 0:
        unbounded = np.full(mdp.state_count, np.inf)
        return Bounds(-unbounded, unbounded, 0, [])
    sensitivity = 1 + weights.by_state

    level = 0.0
    relative = np.zeros(mdp.state_count)
    history: list[tuple[int, float, float]] = []
    for sweeps in itertools.count(1):
        advantages = rows.maximise(rows.advantages(Values(level, relative)))
        low = float(weights.shift_below(advantages).min())
        high = float(minimum_by_state(mdp, weights.shift_above(advantages)).max())
        lower = level + relative + low * sensitivity
        upper = level + relative + high * sensitivity

        is_last = max_abs(upper - lower) <= width or not may_continue(sweeps)
        if is_last or not history or sweeps > _HISTORY_SPACING * history[-1][0]:
            history.append((sweeps, inner(mdp.start, lower), inner(mdp.start, upper)))
            clock.progress(f"robust value iteration: sweep {sweeps:,}, bounds {high - low:.1e} apart")
        if is_last:
            break

        # Shift the values to the lower bound, and take a damped Bellman step from there.
        shifted_advantages = advantages - low * (weights.least if low < 0 else weights.most)
        relative = relative + low * weights.by_state + _DAMPING * minimum_by_state(mdp, shifted_advantages)
        # Keep the first state's relative value at 0. The level takes up what is removed.
        level += low + relative[0]
        relative -= relative[0]

    residual_error = _ROUNDINGS_PER_RESIDUAL * UNIT_ROUNDOFF * max_abs(relative)
    return Bounds(lower, upper, sweeps, history, residual_error * max_abs(sensitivity) / float(weights.least.min()))


def _induct_backwards(mdp: MDP, rows: IntervalRows) -> Bounds:
    """Compute the least worst-case values over a horizon, by one sweep of each stage from the last to the first."""
    assert mdp.stages is not None
    values = np.zeros(mdp.state_count)
    for first, end in reversed(list(itertools.pairwise(mdp.stages))):
        stage = rows.between(mdp.first_pair[first], mdp.first_pair[end])
        q = stage.maximise(stage.cost + (1 - stage.stop_probability) * values.take(stage.next_state))
        values[first:end] = np.minimum.reduceat(q, mdp.first_pair[first:end] - mdp.first_pair[first])
    return Bounds(values, values, len(mdp.stages) - 1, [])
