"""A fleet's work list as plain data, and what a given list costs in one scenario.

A list gives n[l, a], the number of assets of lot l that take action a in the first period. A lot is a row of the
inventory, and is the same in every scenario. The list's cost is

    c·n + Q(n),

where c is the cost of the first period, and Q(n) is the optimal cost of the later periods: a linear program that starts
from the states to which n leads, and has what n leaves of each later limit. If those limits cannot be met after the
list, the list breaks them, and Q(n) is the optimal cost of the later periods with no limits.

For any multipliers λ of the later limits, weak duality gives an affine lower bound on the cost of every list after
which those limits can be met. This is a Benders cut (Benders, 1962), and it lets a search skip most lists.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, inner
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import SolverError
from lpmdp.base.outline import Json
from lpmdp.base.words import quoted
from lpmdp.dp.induction import Induction
from lpmdp.fleet.blocks import Assets
from lpmdp.fleet.problem import Fleet
from lpmdp.fleet.work_list import IDLE_ACTIONS, Allocation
from lpmdp.hedging.base import Costing
from lpmdp.lp.optimiser import Optimiser, solve_and_certify
from lpmdp.mdp.answer import FarkasCertificate, Method, Optimum
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.limits import Row, lagrangian_cost, lagrangian_offset
from lpmdp.mdp.model import MDP
from lpmdp.solving.context import Context

# With no more rows than this, decomposition takes less time than building the whole linear program, and goes first.
_FEW_ROWS = 12

_ACTIVITY = "costing the work lists"


@dataclass(frozen=True)
class WorkList:
    """Entries of a lot, an action and a number of assets, in sorted order, so that equal lists compare equal."""

    entries: tuple[tuple[int, str, int], ...]

    @classmethod
    def of(cls, counts: Floats, actions: Sequence[str]) -> "WorkList":
        """Build a list from a matrix with a row for each lot and a column for each of the `actions`."""
        used = np.argwhere(counts).tolist()
        return cls(tuple(sorted((lot, actions[action], int(counts[lot, action])) for lot, action in used)))

    @classmethod
    def from_json(cls, data: Json) -> "WorkList":
        """Read what `to_json` wrote. Raise ValueError if it is malformed."""
        entries = list(zip(data["lot"], data["action"], data["assets"], strict=True))
        for lot, action, count in entries:
            if (
                not (isinstance(lot, int) and isinstance(action, str) and isinstance(count, int))
                or lot < 0
                or count < 1
            ):
                raise ValueError("work_list: an entry is not a whole number of assets with an action")
        if len({entry[:2] for entry in entries}) < len(entries):
            raise ValueError("work_list: an entry is repeated")
        return cls(tuple(sorted(entries)))

    def to_json(self) -> Json:
        return {
            "lot": [lot for lot, _, _ in self.entries],
            "action": [action for _, action, _ in self.entries],
            "assets": [count for _, _, count in self.entries],
        }


@dataclass(frozen=True, eq=False)
class Affine:
    """The function slope·n + constant of a list n. The slope has a row for each lot and a column for each action."""

    slope: Floats
    constant: float = 0.0

    def at(self, counts: Floats) -> float:
        return inner(self.slope.ravel(), counts.ravel()) + self.constant


@dataclass(frozen=True, eq=False)
class Cuts:
    """What is known, without a further solve, about every list in one scenario. Costs here are rates."""

    lots: tuple[tuple[str, str | None, int], ...]
    """Each lot's class, name and count."""
    counts: list[list[tuple[str, int]]]
    """Each class's `counts` as they were written, since a lot's state may have another name in another scenario."""
    actions: tuple[str, ...]
    is_allowed: Bools
    """Whether each lot may take each action."""
    free_cost: Affine
    """The exact cost of a list if the later periods have no limits. No list costs less than this."""
    optimality: Sequence[Affine]
    """Lower bounds on the cost of any list after which the later limits can be met."""
    feasibility: Sequence[Affine]
    """Functions that are positive only for a list that breaks a limit."""

    def has_assets_of(self, other: "Cuts") -> bool:
        return self.lots == other.lots and self.counts == other.counts


@dataclass(frozen=True, eq=False)
class ListCosting(Costing):
    """A list's cost in one scenario, with the cuts that its solve gave."""

    optimality: Sequence[Affine] = ()
    feasibility: Sequence[Affine] = ()


def solve_with_certificate(mdp: MDP, rows: Sequence[Row], solver: str) -> Optimum | FarkasCertificate:
    """Return a certified optimum or a certified proof that there is none. Otherwise raise SolverError."""
    methods = [Method.DECOMPOSITION, Method.AUTO] if len(rows) <= _FEW_ROWS else [Method.AUTO]
    fault = SolverError("The fleet's plan could not be solved.")
    for method in methods:
        clock.stop_if_out_of_time(_ACTIVITY)
        try:
            answer, check = solve_and_certify(Optimiser(mdp, rows, method, solver))
        except SolverError as error:
            fault = error
            continue
        if check.passed and not (isinstance(answer, Optimum) and answer.stopped):
            return answer
        fault = SolverError(f"The fleet's plan failed its certificate: {check.says}.")
    clock.stop_if_out_of_time(_ACTIVITY)
    raise fault


class FleetScenario:
    """One scenario's fleet, with the first period's choices laid out by lot and action."""

    def __init__(self, context: Context) -> None:
        assert isinstance(context.problem, Fleet)
        mdp = context.mdp()
        assert mdp.stages is not None
        self.mdp = mdp
        self.rows = context.rows(mdp)
        self.assets: Assets = context.problem._layouts.of(mdp)
        self.actions = tuple(mdp.actions.texts)
        self._solver = context.solver
        self._induction = Induction(mdp)

        # The MDP lists its pairs in order of time, so those of the first period come first.
        self._first_pairs = np.arange(mdp.first_pair[mdp.stages[1]])
        self._first_transitions = mdp.kernel.take(self._first_pairs)
        self._first_discount = 1 - mdp.stop_probability[self._first_pairs]
        pair_of_state = np.full((mdp.stages[1], len(self.actions)), -1)
        pair_of_state[mdp.state_of(self._first_pairs), mdp.action_of(self._first_pairs)] = self._first_pairs
        self._pair: Ints = pair_of_state[self.assets.census.state]
        self._is_allowed = self._pair >= 0

        # A later row involves some later period. It may involve the first too, as a budget with carry-over does.
        self._is_later = np.array([row.amounts[len(self._first_pairs) :].any() for row in self.rows], dtype=bool)
        self._later_rows = [row for row, is_later in zip(self.rows, self._is_later, strict=True) if is_later]
        self._first_rows = [row for row, is_later in zip(self.rows, self._is_later, strict=True) if not is_later]

    # Lists.

    def list_of(self, allocation: Allocation) -> WorkList:
        counts = np.zeros(self._pair.shape)
        np.add.at(counts, (allocation.lot, self.mdp.action_of(allocation.pair)), allocation.count)
        return WorkList.of(counts, self.actions)

    def counts_of(self, work: WorkList) -> Floats:
        """Return a list's numbers of assets by lot and action. Raise ValueError if this fleet cannot follow it."""
        counts = np.zeros(self._pair.shape)
        for lot, action, count in work.entries:
            if lot >= len(counts):
                raise ValueError("the work list names an asset that the fleet does not have")
            column = self.column_of(lot, action)
            if column is None:
                name = self.assets.lots.name[lot]
                asset = "an asset" if name is None else quoted(name)
                raise ValueError(f"the work list gives {asset} the action {quoted(action)}, which is not allowed")
            counts[lot, column] = count
        if not np.array_equal(counts.sum(axis=1), self.assets.lots.count):
            raise ValueError("the work list does not give each asset one action")
        return counts

    def allocation_of(self, counts: Floats) -> Allocation:
        """Return the list with the dearest work first. Its options number the cells of `counts`."""
        cells = np.flatnonzero(counts)
        cells = cells[np.argsort(-self.spend.ravel()[cells], kind="stable")]
        return Allocation(
            cells // len(self.actions), cells, self._pair.ravel()[cells], counts.ravel()[cells].astype(int)
        )

    def column_of(self, lot: int, action: str) -> int | None:
        """Return the position of an action, or None if this lot may not take it."""
        column = self.mdp.actions.positions.get(action)
        return column if column is not None and self._is_allowed[lot, column] else None

    @cached_property
    def spend(self) -> Floats:
        """The expected spend of one asset of each lot, under each action."""
        return self._per_asset(self.assets.spend(self.mdp))

    def is_job(self, lot: int, action: str) -> bool:
        """Say whether an action does more than leave the asset, and is not known to be free."""
        column = self.column_of(lot, action)
        return action not in IDLE_ACTIONS and (column is None or bool(self.spend[lot, column]))

    def _per_asset(self, amounts: Floats) -> Floats:
        """Convert amounts by pair, which are for an asset of the mean size, to amounts by lot and action."""
        return np.where(self._is_allowed, amounts[self._pair], 0.0) * self.assets.census.weight[:, None]

    # The cost of one list.

    def cost(self, counts: Floats) -> ListCosting:
        """Cost a list, with the later periods solved again from where it leaves the fleet."""
        mdp = self.mdp
        weighted = counts * self.assets.census.weight[:, None]
        occupation = np.bincount(self._pair[self._is_allowed], weighted[self._is_allowed], len(self._first_pairs))
        first_cost = inner(mdp.cost[self._first_pairs], occupation)
        broken = [row.name for row in self._first_rows if any(cut.at(counts) > 0 for cut in self._bound_cuts(row))]
        next_start = self._first_transitions.spread(self._first_discount * occupation)
        if not next_start.any():
            # In a plan of one period, the pairs' costs already include the terminal values.
            return ListCosting(mdp.to_rate * first_cost, tuple(broken))

        remaining_rows = []
        for row in self._later_rows:
            used = inner(row.amounts[self._first_pairs], occupation)
            remaining_rows.append(row.between(row.lower - used, row.upper - used))
        later_mdp = replace(mdp, start=next_start)
        later = solve_with_certificate(later_mdp, remaining_rows, self._solver)
        if isinstance(later, Optimum):
            cost_rate = mdp.to_rate * (first_cost + later.plan.cost)
            return ListCosting(cost_rate, tuple(broken), optimality=[self._optimality_cut(later.multipliers)])

        free = solve_with_certificate(later_mdp, [], self._solver)
        assert isinstance(free, Optimum)
        exceeded = [row.name for row in remaining_rows if free.plan.excess(row) > TOLERANCE]
        in_conflict = [row.name for row, price in zip(remaining_rows, later.multipliers, strict=True) if price]
        return ListCosting(
            mdp.to_rate * (first_cost + free.plan.cost),
            (*broken, *(exceeded or in_conflict)),
            feasibility=[self._feasibility_cut(later.multipliers)],
        )

    # Bounds on the cost of every list.

    def cuts(self, optimum: Optimum | None) -> Cuts:
        """Return the cuts that the first period's limits give, and that of the scenario's optimum if it has one."""
        lots = self.assets.lots
        columns = (self.assets.class_names[self.assets.first_state], lots.name, lots.count)
        classes = self.assets.fleet.classes
        return Cuts(
            lots=tuple(zip(*(column.tolist() for column in columns), strict=True)),
            counts=[list((asset_class.counts or {}).items()) for asset_class in classes],
            actions=self.actions,
            is_allowed=self._is_allowed,
            free_cost=self._optimality_cut(np.zeros(len(self._later_rows))),
            optimality=[] if optimum is None else [self._optimality_cut(optimum.multipliers[self._is_later])],
            feasibility=[cut for row in self._first_rows for cut in self._bound_cuts(row)],
        )

    def _bound_cuts(self, row: Row) -> list[Affine]:
        """Return, for each bound of a first-period row, the amount by which a list passes it beyond the tolerance."""
        amounts = self._per_asset(row.amounts)
        return [
            Affine(direction * amounts, -direction * bound - TOLERANCE * abs(bound))
            for direction, bound in ((1.0, row.upper), (-1.0, row.lower))
            if np.isfinite(bound)
        ]

    def _optimality_cut(self, multipliers: Floats) -> Affine:
        bound = self._lagrangian_bound(self.mdp.cost, multipliers)
        return Affine(self.mdp.rate_factor * bound.slope, self.mdp.rate_factor * bound.constant)

    def _feasibility_cut(self, multipliers: Floats) -> Affine:
        """With no costs, a list that keeps the later limits costs 0, so a positive bound shows that it breaks them."""
        bound = self._lagrangian_bound(np.zeros(self.mdp.pair_count), multipliers)
        priced_bounds = (
            price * row.active_bound(price) for row, price in zip(self._later_rows, multipliers, strict=True)
        )
        return Affine(bound.slope, bound.constant - TOLERANCE * sum(map(abs, priced_bounds)))

    def _lagrangian_bound(self, cost: Floats, multipliers: Floats) -> Affine:
        """Return (c + λA + βPV)·n − λ·b, where backward induction gives the optimal values V of the cost c + λA."""
        priced = lagrangian_cost(cost, self._later_rows, multipliers)
        _, values = self._induction.backward(priced)
        future = self._first_discount * self._first_transitions.expect(values.relative)
        slope = self._per_asset(priced[self._first_pairs] + future)
        return Affine(slope, -lagrangian_offset(self._later_rows, multipliers))
