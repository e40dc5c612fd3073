"""The dual linear program of an MDP, as a Pyomo model.

    minimise    Σ c[s,a]·x[s,a]
    subject to  Σ_a x[j,a] − Σ K[s,a→j]·x[s,a] = start[j]     for each state j       (balance)
                min ≤ rate of a measure ≤ max                  for each limit         (limit)
                x ≥ 0

x[s,a] is the discounted number of times that action a is taken in state s. Under the average criterion it is the
number per time unit: the balance rows' right side is 0, and Σ duration·x = 1 (`time`). Where a policy can choose
among closed classes, a second layer y carries the start to them, and `time` becomes a row for each state:

                Σ_a duration[j,a]·x[j,a] + Σ_a y[j,a] − Σ P[s,a→j]·y[s,a] = start[j]
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyomo
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints
from lpmdp.mdp.equations import flow_matrix, incidence
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP
from lpmdp.mdp.size import check_size
from lpmdp.mdp.structure import end_components

# A Pyomo term takes about this many times the memory of an entry in a sparse matrix.
_PYOMO_WEIGHT = 5


@dataclass(frozen=True, eq=False)
class Formulation:
    """The model, with its variables in the order of the pairs and its limit rows in the order of `rows`."""

    mdp: MDP
    rows: Sequence[Row]
    model: pyomo.ConcreteModel
    x: list[Any]
    y: list[Any]
    limits: list[Any]


def dual_lp(mdp: MDP, rows: Sequence[Row] = ()) -> Formulation:
    check_size(_PYOMO_WEIGHT * mdp.kernel.nonzeros)
    flow = flow_matrix(mdp)
    states, pairs = _indices(mdp)
    place = {state: j for j, state in enumerate(states)}

    def j(state: tuple[Any, ...]) -> int:
        return place[state if len(state) > 1 else state[0]]

    model = pyomo.ConcreteModel(name="lpmdp")
    model.states = pyomo.Set(initialize=states)
    model.pairs = pyomo.Set(initialize=pairs)
    model.x = pyomo.Var(model.pairs, domain=pyomo.NonNegativeReals)
    x, y = list(model.x.values()), []

    model.cost = pyomo.Objective(
        expr=weighted(mdp.sign * mdp.cost, x), sense=pyomo.minimize if mdp.sign > 0 else pyomo.maximize
    )
    source = np.zeros(mdp.state_count) if mdp.average else mdp.start
    model.balance = pyomo.Constraint(model.states, rule=lambda _, *s: row_of(flow, j(s), x) == source[j(s)])

    if mdp.average and end_components(mdp).count > 1:
        model.y = pyomo.Var(model.pairs, domain=pyomo.NonNegativeReals)
        y = list(model.y.values())
        layers, both = sparse.hstack([incidence(mdp) * mdp.duration, flow], format="csr"), x + y
        model.time = pyomo.Constraint(model.states, rule=lambda _, *s: row_of(layers, j(s), both) == mdp.start[j(s)])
    elif mdp.average:
        model.time = pyomo.Constraint(expr=weighted(mdp.duration, x) == 1)

    model.limit = pyomo.Constraint(pyomo.Any)
    for row in rows:
        lower, upper = (end if math.isfinite(end) else None for end in sorted(map(row.shown, (row.lower, row.upper))))
        # A row with no bounds yet is kept by a wide one, since the compiler would drop it.
        model.limit[row.name] = (lower, rate(row, x), 1e30 if lower is None and upper is None else upper)
    return Formulation(mdp, rows, model, x, y, list(model.limit.values()))


def rate(row: Row, x: Sequence[Any]) -> Any:
    """A row's measure in the user's units."""
    total = weighted(row.factor * row.amounts, x)
    return row.offset + total if row.offset else total


def weighted(weights: Floats, variables: Sequence[Any]) -> LinearExpression:
    used = np.flatnonzero(weights)
    return _sum(weights[used], used, variables)


def row_of(matrix: sparse.csr_array, row: int, variables: Sequence[Any]) -> LinearExpression:
    entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return _sum(matrix.data[entries], matrix.indices[entries], variables)


def _sum(weights: Floats, positions: Ints, variables: Sequence[Any]) -> LinearExpression:
    """One flat expression, the only form that Pyomo builds quickly. An empty sum keeps a term, to stay a row."""
    terms = [(weight, variables[at]) for weight, at in zip(weights.tolist(), positions.tolist(), strict=True)]
    return LinearExpression([MonomialTermExpression(term) for term in terms or [(0.0, variables[0])]])


def _indices(mdp: MDP) -> tuple[list[Any], list[tuple[Any, ...]]]:
    """Pyomo's index of each state and pair: the state's labels, and then the action's."""
    states = list(zip(*mdp.states.columns.values(), strict=True))
    every = np.arange(mdp.pair_count)
    pairs = [(*states[s], mdp.actions.texts[a]) for s, a in zip(mdp.state_of(every), mdp.action_of(every), strict=True)]
    return [state if len(state) > 1 else state[0] for state in states], pairs
