"""Iterative refinement, which makes each entry of a solution good against its own size, and not only the largest.

A linear solver leaves errors in proportion to the largest entry, so a prohibitive cost in one state swamps the rest.
Each round here corrects only the residuals that are large for their own states. Those shrink by the solver's accuracy,
whatever the size of the others. An entry that the chain's graph shows to be 0 is made exactly 0.
"""

from collections.abc import Callable, Sequence

import numpy as np

from lpmdp.base.arrays import Bools, Floats, compact, inner, largest
from lpmdp.mdp.equations import expected_change, is_writable
from lpmdp.mdp.model import MDP, Values
from lpmdp.mdp.structure import closed_classes, closure, reachable

SPREAD = 1e3
"""Values whose sizes differ by more than this are refined."""
# So are those of a chain that takes more steps than this to forget a state, and totals under this share of the most.
_SLOW, _FAINT = 1e5, 1e-5
_ROUNDING, _MOST_ROUNDS = 4 * np.finfo(float).eps, 40


def refined_values(
    chain: MDP, cost: Floats, values: Values, solve: Callable[[Floats], Values], accuracy: float
) -> Values:
    """Of a policy's chain, with this cost in each state. `solve` gives the values of any other."""
    several, free = isinstance(values.level, np.ndarray), ~_connected(chain, cost != 0, backward=True)
    # The residual that rounding the values leaves can hide an error that only a slow chain adds up.
    hidden = _is_slow(chain, values)
    for _ in range(_MOST_ROUNDS):
        values = values if several else _rebased(chain, values, free)
        change, moves = expected_change(chain, values.relative)
        charge = chain.sojourn_time * chain.state_values(values)
        residual = cost + (1 - chain.stop_probability) * change - charge
        noise = _ROUNDING * (np.abs(cost) + moves + np.abs(charge) + 2 * np.abs(values.relative))
        residual[np.abs(residual) <= (0.0 if hidden else noise + accuracy * np.abs(charge))] = 0
        if not residual.any():
            break
        correction, hidden = solve(residual), False
        if chain.average:
            values = Values(values.level + correction.level, values.relative + correction.relative)
        else:
            values = Values(values.level, values.relative + chain.state_values(correction))
    return values


def needs_refining(mdp: MDP, values: Values) -> bool:
    sizes = np.abs(values.level if mdp.average else values.level + values.relative)
    return bool(np.max(sizes) > SPREAD * np.min(sizes)) or _is_slow(mdp, values)


def _is_slow(mdp: MDP, values: Values) -> bool:
    step = largest(values.level) if mdp.average else largest(values.level + values.relative)
    return largest(values.relative) > _SLOW * step * float(compact(mdp.sojourn_time).mean())


def _rebased(chain: MDP, values: Values, free: Bools) -> Values:
    """With the least value as the level, so that no value is a difference of larger numbers."""
    if chain.average:
        return (
            Values(0.0, np.where(free, 0.0, values.relative - values.relative[free.argmax()])) if free.any() else values
        )
    whole = chain.state_values(values)
    if free.any():
        return Values(0.0, np.where(free, 0.0, whole))
    least = np.abs(whole).argmin()
    return Values(float(whole[least]), values.relative - values.relative[least])


def is_faint(amounts: Floats, occupation: Floats) -> bool:
    """Whether the occupation's rounding could show in the total of these amounts, which are by state."""
    sizes = np.abs(amounts)
    return inner(sizes, occupation) < _FAINT * float(sizes.max() * occupation.sum())


def refined_occupation(
    chain: MDP, occupation: Floats, watched: Sequence[Floats], solve: Callable[[Floats], Floats], accuracy: float
) -> Floats:
    """Until the totals of the `watched` amounts are good. `solve` gives the flow that balances a source."""
    if chain.average:
        used, source = closed_classes(chain.kernel.matrix()) >= 0, np.zeros(chain.state_count)
    else:
        used, source = _connected(chain, chain.start > 0, backward=False), chain.start
    sizes = [np.abs(amounts) * used for amounts in watched]
    steps = max(float(occupation.sum()), 1e3)
    for _ in range(_MOST_ROUNDS):
        occupation = np.where(used, occupation, 0.0)
        inflow = source + chain.kernel.spread((1 - chain.stop_probability) * occupation)
        residual = inflow - occupation
        residual[np.abs(residual) <= max(accuracy / steps, 4 * _ROUNDING) * np.abs(occupation)] = 0
        astray = steps * float(np.abs(residual).sum())
        if all(astray * size.max() <= accuracy * inner(size, np.abs(occupation)) for size in sizes):
            break
        occupation = occupation + solve(residual)
    return occupation.clip(min=0)


def _connected(chain: MDP, sources: Bools, backward: bool) -> Bools:
    """The states that the sources lead to, or that lead to them."""
    if sources.all() or not sources.any():
        return sources
    if not is_writable(chain.kernel):
        return closure(chain.kernel.expect if backward else chain.kernel.spread, sources)
    matrix = chain.kernel.matrix()
    return reachable(matrix.T.tocsr() if backward else matrix, sources)
