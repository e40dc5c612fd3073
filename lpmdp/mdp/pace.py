"""How a residual in the optimality equation becomes a bound on the values.

Let r be the reduced costs of any values, and suppose that adding k to them lowers each pair's reduced cost by
k·pace, with every pace above 0. With e(s) = min over a of r/pace, the optimal values lie between the given ones plus
min e and plus max e. These are MacQueen's bounds when discounted, and Odoni's on the gain under the average criterion.

The pace is normally the pair's leak, or its duration. A pair that takes no time, or next to none, would void the
bound. Such pairs get a share of the pace of the steps before them, by adding a little more than k to their states.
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
class Pace:
    """Adding k to the level, and k·`tilt` to the relative values, lowers the reduced costs by k·`by_pair`."""

    by_pair: Floats
    tilt: Floats | float = 0.0


def pace_of(mdp: MDP) -> Pace:
    clock = compact(mdp.clock)
    if mdp.stages is not None:
        periods_left = np.repeat(np.arange(len(mdp.stages) - 1.0, 0, -1), np.diff(mdp.stages))
        return _tilted(mdp, periods_left)
    if clock.min() > _BRIEF * clock.max():
        return Pace(clock)
    brief = mdp.clock <= _BRIEF * clock.max()
    steps = _brief_steps(mdp, brief)
    if steps is None and clock.min() > 0:
        return Pace(clock)
    if steps is None and (steps := _brief_steps(mdp, brief := mdp.clock == 0)) is None:
        state = mdp.states.texts[int(mdp.state_of(np.flatnonzero(brief))[0])]
        raise InputError(
            f"actions that take no time, such as that of state {quoted(state)}, can follow one another without end. "
            "Give one of them a duration above 0."
        )
    return _tilted(mdp, steps * mdp.clock[~brief].min() / (2 * steps.max()))


def _tilted(mdp: MDP, tilt: Floats) -> Pace:
    return Pace(mdp.clock + mdp.per_pair(tilt) - (1 - mdp.leak) * mdp.kernel.expect(tilt), tilt)


def _brief_steps(mdp: MDP, brief: np.ndarray) -> Floats | None:
    """A count of the brief steps ahead that falls along each brief pair, or None if they can go round in a loop."""
    steps = np.zeros(mdp.state_count)
    for _ in range(_LONGEST_BRIEF_RUN):
        more = -mdp.least(np.where(brief, -1 - mdp.kernel.expect(steps), 0.0))
        if (more - steps).max() <= 0.5:
            return steps
        steps = more
    return None
