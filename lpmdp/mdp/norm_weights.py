"""The weighted supremum norm in which a Bellman residual becomes a bound on the values.

Let r be the reduced costs of any values, and suppose that adding k to them lowers each pair's reduced cost by k·w,
with every weight w above 0. With e(s) = min over a of r/w, the optimal values lie between the given ones plus min e and
plus max e. These are MacQueen's bounds when discounted, and Odoni's on the gain under the average criterion.

The weight is normally the pair's sojourn time. A pair that takes no time, or next to none, would void the bound. Such
pairs get a share of the weight of the steps before them, by adding a little more than k to their states.
"""

from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats, compact
from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted
from lpmdp.mdp.model import MDP

_BRIEF = 1e-3
_LONGEST_BRIEF_RUN = 200


@dataclass(frozen=True)
class NormWeights:
    """Adding k to the level, and k·`by_state` to the relative values, lowers the reduced costs by k·`by_pair`."""

    by_pair: Floats
    by_state: Floats | float = 0.0


def norm_weights(mdp: MDP) -> NormWeights:
    sojourn = compact(mdp.sojourn_time)
    if mdp.stages is not None:
        periods_left = np.repeat(np.arange(len(mdp.stages) - 1.0, 0, -1), np.diff(mdp.stages))
        return _with_state_weights(mdp, periods_left)
    if sojourn.min() > _BRIEF * sojourn.max():
        return NormWeights(sojourn)
    brief = mdp.sojourn_time <= _BRIEF * sojourn.max()
    steps = _brief_steps(mdp, brief)
    if steps is None and sojourn.min() > 0:
        return NormWeights(sojourn)
    if steps is None and (steps := _brief_steps(mdp, brief := mdp.sojourn_time == 0)) is None:
        state = mdp.states.texts[int(mdp.state_of(np.flatnonzero(brief))[0])]
        raise InputError(
            f"actions that take no time, such as that of state {quoted(state)}, can follow one another without end. "
            "Give one of them a duration above 0."
        )
    return _with_state_weights(mdp, steps * mdp.sojourn_time[~brief].min() / (2 * steps.max()))


def _with_state_weights(mdp: MDP, by_state: Floats) -> NormWeights:
    return NormWeights(
        mdp.sojourn_time + mdp.per_pair(by_state) - (1 - mdp.stop_probability) * mdp.kernel.expect(by_state), by_state
    )


def _brief_steps(mdp: MDP, brief: np.ndarray) -> Floats | None:
    """A count of the brief steps ahead that falls along each brief pair, or None if they can go round in a loop."""
    steps = np.zeros(mdp.state_count)
    for _ in range(_LONGEST_BRIEF_RUN):
        more = -mdp.min_by_state(np.where(brief, -1 - mdp.kernel.expect(steps), 0.0))
        if (more - steps).max() <= 0.5:
            return steps
        steps = more
    return None
