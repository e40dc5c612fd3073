"""Optimality in rational arithmetic, with no tolerance.

The dual linear program is solved exactly, from the basis of the floating-point answer. Its duals bound every policy's
cost. The policy drawn from it is then evaluated exactly, and must reach that bound within the limits.
"""

from dataclasses import dataclass, field

import numpy as np
from flint import fmpq, fmpq_mat

from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.base.words import counted
from lpmdp.checks.fractions import Fractions, fractions_of, rational
from lpmdp.checks.rational import solve_rational, solved
from lpmdp.mdp.answer import Optimum, Policy
from lpmdp.mdp.check import Check
from lpmdp.mdp.exact_pairs import ExactPairs
from lpmdp.mdp.model import MDP
from lpmdp.mdp.policy_kernel import PolicyKernel
from lpmdp.mdp.structure import closed_classes, end_components

MOST_STATES, MOST_NONZEROS = 500, 500_000

Chances = dict[int, fmpq]
"""A policy: the exact probability of each pair in use."""


@dataclass(frozen=True)
class Proof:
    """`moved` says that the true optimum uses other pairs than the answer that was given."""

    check: Check
    policy: Policy
    moved: bool = False
    figures: Json = field(default_factory=dict)


def prove(optimum: Optimum, typed: ExactPairs | None) -> Proof | None:
    """None if time runs out."""
    mdp, given = optimum.plan.mdp, optimum.plan.policy
    if mdp.stages is not None:
        raise InputError("exact arithmetic covers discounted and average objectives, not a horizon. Leave it out.")
    if mdp.state_count > MOST_STATES or mdp.kernel.nonzeros > MOST_NONZEROS:
        limit = f"{MOST_STATES} states and {MOST_NONZEROS:,} probabilities"
        raise InputError(f"exact arithmetic takes up to {limit}, and this model has more. Leave it out.")
    data = fractions_of(mdp, optimum.rows, typed)
    program = _Program(mdp, data)
    vertex = solve_rational(program.columns, program.cost, program.right, program.preferred(optimum))
    if vertex is None:
        return None
    if vertex.x is None:
        return Proof(Check(False, "the limits are met only within rounding: exactly, no policy meets them"), given)
    chances = program.policy(vertex.x, given)
    policy = Policy(np.array(list(chances)), np.array([int(p.p) / int(p.q) for p in chances.values()]))
    (cost, values), *sides = _evaluated(mdp, data, chances, policy)
    right = data.start if program.from_everywhere else program.right
    if cost != sum(dual * each for dual, each in zip(vertex.duals, right, strict=True)) or any(
        total > side.bound for (total, _), side in zip(sides, data.sides, strict=True)
    ):
        return Proof(Check(False, "the policy drawn from the exact optimum does not reach it"), given)

    sign, multipliers = int(mdp.sign), [fmpq(0)] * len(optimum.rows)
    for side, dual in zip(data.sides, vertex.duals[len(vertex.duals) - len(data.sides) :], strict=True):
        multipliers[side.row] += sign * data.rate_factor * dual / side.per_total
    rows = policy.columns(mdp) | {"probability": list(map(str, chances.values()))}
    figures = {
        "cost_rate": str(sign * data.rate_factor * cost),
        "present_value": None if mdp.average else str(sign * cost),
        "values": {label: str(sign * value) for label, value in zip(mdp.states.texts, values, strict=True)},
        "policy": [dict(zip(rows, row, strict=True)) for row in zip(*rows.values(), strict=True)],
        "constraints": [
            {"name": row.name, "shadow_price": str(p)} for row, p in zip(optimum.rows, multipliers, strict=True)
        ],
        "data": "as typed" if data.as_typed else "as stored",
    }
    moved = not np.array_equal(policy.pairs, given.pairs)
    says = "optimal in rational arithmetic, with no tolerance, for the numbers as typed"
    if not data.as_typed:
        says = says.replace("as typed", "as stored in floating point, with each row rescaled to sum to exactly 1")
    if moved:
        says += f"; rounding had left a near tie on the wrong side, which took {counted(vertex.pivots, 'pivot')}"
    return Proof(Check(True, says, {"pivots": vertex.pivots}), policy, moved, figures)


class _Program:
    """Columns: x, then y where there are several end components, then a slack for each side of a limit."""

    def __init__(self, mdp: MDP, data: Fractions) -> None:
        self._mdp, self._data, count = mdp, data, mdp.state_count
        self._state = mdp.state_of(np.arange(mdp.pair_count)).tolist()
        ends = end_components(mdp) if mdp.average else None
        layered = ends is not None and ends.count > 1
        # A flow that lasts for ever uses no pair outside the end components.
        self._x = list(range(mdp.pair_count)) if ends is None else np.flatnonzero(ends.stays).tolist()
        self._y = list(range(mdp.pair_count)) if layered else []
        # With no limits the start is beside the point, and starting everywhere proves every state's action.
        self.from_everywhere = not mdp.average and not data.sides
        self.right = [fmpq(1)] * count if self.from_everywhere else list(data.start)
        if mdp.average:
            self.right = [fmpq(0)] * count + (list(data.start) if layered else [fmpq(1)])
        first_side = len(self.right)
        self.right += [side.bound for side in data.sides]

        self.columns = [self._flow(pair, 0) for pair in self._x]
        for pair, column in zip(self._x, self.columns, strict=True):
            if mdp.average:
                column[count + self._state[pair] * layered] = data.duration[pair]
            column.update({first_side + k: side.amounts[pair] for k, side in enumerate(data.sides)})
        self.columns += [self._flow(pair, count) for pair in self._y]
        self.columns += [{first_side + k: fmpq(1)} for k in range(len(data.sides))]
        self.cost = [data.cost[pair] for pair in self._x] + [fmpq(0)] * (len(self._y) + len(data.sides))

    def _flow(self, pair: int, first_row: int) -> dict[int, fmpq]:
        column = {first_row + state: -weight for state, weight in self._data.kernel[pair].items()}
        column[first_row + self._state[pair]] = column.get(first_row + self._state[pair], 0) + fmpq(1)
        return column

    def preferred(self, optimum: Optimum) -> list[int]:
        """The columns of the floating-point answer: its pairs, and the slacks of the bounds that have no price."""
        used, first_slack = set(optimum.plan.policy.pairs.tolist()), len(self._x) + len(self._y)
        pairs = [at for at, pair in enumerate(self._x + self._y) if pair in used]
        sides = self._data.sides
        leaned = [
            optimum.multipliers[side.row] * optimum.rows[side.row].factor * (1 if side.per_total > 0 else -1) > 0
            for side in sides
        ]
        return pairs + [first_slack + k for k in sorted(range(len(sides)), key=leaned.__getitem__)]

    def policy(self, x: dict[int, fmpq], given: Policy) -> Chances:
        """In proportion to x; where a state has none, to y; and where it has neither, as the given policy does."""
        layers: list[dict[int, Chances]] = [{}, {}, {}]
        for column, value in x.items():
            if value > 0 and column < len(self._x) + len(self._y):
                pair = (self._x + self._y)[column]
                layers[column >= len(self._x)].setdefault(self._state[pair], {})[pair] = value
        for pair, chance in zip(given.pairs.tolist(), given.probability.tolist(), strict=True):
            layers[2].setdefault(self._state[pair], {})[pair] = rational(chance)
        by_state = (layers[2] | layers[1] | layers[0]).values()
        return dict(sorted((pair, weight / sum(own.values())) for own in by_state for pair, weight in own.items()))


def _evaluated(mdp: MDP, data: Fractions, chances: Chances, policy: Policy) -> list[tuple[fmpq, list[fmpq]]]:
    """For the cost and then each side of a limit: the policy's total from the start, and its values by state."""
    count, state_of = mdp.state_count, dict(zip(chances, mdp.state_of(policy.pairs).tolist(), strict=True))
    classes = closed_classes(PolicyKernel(mdp, policy).matrix()) if mdp.average else np.zeros(0, dtype=int)
    several = mdp.average and classes.max() > 0
    # After the values come the gains: one for each state if there are several closed classes, or else one for all.
    size = count + (count if several else int(mdp.average))
    anchors = {int(np.argmax(classes == each)) for each in range(classes.max() + 1)} if several else set()
    matrix = fmpq_mat(size, size)
    for pair, chance in chances.items():
        state = state_of[pair]
        for shift in (0, count) if several and state not in anchors else (0,):
            matrix[shift + state, shift + state] += chance
            for following, weight in data.kernel[pair].items():
                matrix[shift + state, shift + following] -= chance * weight
        if mdp.average:
            matrix[state, count + state * int(several)] += chance * data.duration[pair]
    for anchor in anchors:
        matrix[count + anchor, anchor] = 1
    if mdp.average and not several:
        matrix[count, int(mdp.start.argmax())] = 1

    results = []
    for amounts in (data.cost, *(side.amounts for side in data.sides)):
        right = [fmpq(0)] * size
        for pair, chance in chances.items():
            right[state_of[pair]] += chance * amounts[pair]
        solution = solved(matrix, right)
        from_each = solution if not mdp.average else solution[count:] if several else solution[count:] * count
        results.append(
            (sum(weight * each for weight, each in zip(data.start, from_each, strict=True) if weight), solution[:count])
        )
    return results
