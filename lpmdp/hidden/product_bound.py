"""The lower bound for a system of independent parts: the refinement of its grids, and its saved proof.

Each round solves the MDP of `product_grid`, and then enlarges the grids:

1. Simulate the optimal policy, to estimate how often each part is at each point and does each job.
2. Take the next marginals of those points as candidates, and make one Bellman backup at each.
3. Average those values over the other parts' points. This gives each marginal a *height*, which is concave.
4. Add the candidates whose heights the grid understates most, weighted by how often they occur. The heights also choose
   the convex combinations of the next round.

Any grids give a valid bound, so the constants here affect only how fast it rises.
"""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, max_abs
from lpmdp.base.errors import OutOfTime
from lpmdp.base.outline import Json
from lpmdp.hidden.product_check import check_product_bound, measure_model_error
from lpmdp.hidden.product_grid import BellmanOperator, Grid, build_grid, combine, next_marginals
from lpmdp.hidden.product_parts import Part, System, find_system, may_be_system
from lpmdp.mdp.check import Check
from lpmdp.mdp.pomdp import POMDP
from lpmdp.solving.results.saved import Saved

# The parts are used only if their product misstates no plan's cost by more than this share of the costs' range.
_MAX_MODEL_ERROR = 1e-3
# A sweep takes time in proportion to the state-action pairs. This many take under a second.
_MAX_PAIRS = 60_000_000
# The backups at the candidates hold several arrays of three times this size, which bounds the memory.
_MAX_STATES = 1_000_000
# A grid's weights are a dense array, whose size grows with the square of its points.
_MAX_POINTS = 300
# Each round multiplies the number of states by this, so all the earlier rounds together cost as much as the last.
_GROWTH = 2.0
# A grid has at most this many candidates for each of its points.
_CANDIDATES_PER_POINT = 2
# The refinement stops when this many rounds together have raised the bound by less than `_STALL_SHARE` of the gap.
_STALL_ROUNDS = 3
_STALL_SHARE = 0.25
# Value iteration stops when its two bounds are within this share of the gap, or of the last round's gain if greater.
_SWEEP_ACCURACY = 0.2
# It also stops after this many sweeps, since the next round goes on from its values.
_MAX_SWEEPS = 300
# The flows only rank the candidates, so this many simulated paths are enough.
_PATH_COUNT = 1000
# Heights are bent by this share of their range, so that where they are linear the nearest points are combined.
_CURVATURE = 1e-4
# Two marginals are the same candidate if they agree to this many decimals.
_DECIMALS = 9
# A variance or a relative loss of height up to this size is a rounding error.
_NEGLIGIBLE = 1e-10
# The claim is lowered by this share of the largest value, so that another processor's rounding still proves it.
_ROUNDING_MARGIN = 1e-10


@dataclass(frozen=True, eq=False)
class ProductBound:
    """A lower bound on the expected discounted cost of any plan, with its proof."""

    system: System
    grids: Sequence[Grid]
    values: Floats
    """The values of the grid MDP, with an axis for each part."""
    cost: float
    """The bound that is claimed."""

    def check(self, pomdp: POMDP) -> Check:
        return check_product_bound(pomdp, self.system, self.grids, self.values, self.cost)

    def proof(self) -> Json:
        """Return what `read_product_bound` needs. The values are too many to save, so they are computed again."""
        parts = []
        for part, grid in zip(self.system.parts, self.grids, strict=True):
            places = np.flatnonzero(grid.weights)
            parts.append(vars(part) | {"points": grid.points, "places": places, "weights": grid.weights.flat[places]})
        return vars(self.system) | {"parts": parts, "cost": self.cost}


def read_product_bound(pomdp: POMDP, proof: Saved) -> ProductBound:
    """Rebuild a saved bound, and run value iteration until it reaches the claim or shows that it cannot."""
    parts = []
    grids = []
    for table in proof["parts"]:
        part = Part(np.array(table["moves"], float), np.array(table["reading"], float))
        points = np.array(table["points"], float)
        weights = np.zeros((len(part.moves), len(points), part.reading.shape[2], len(points)))
        weights.flat[np.array(table["places"], int)] = table["weights"]
        parts.append(part)
        grids.append(Grid(points, weights))
    system = System(parts, *(np.array(proof[name], int) for name in ("levels", "jobs", "readings")))
    claim = float(proof["cost"])

    values = np.zeros([len(grid.points) for grid in grids])
    # Value iteration need not converge on a malformed proof. Any well-formed one proves the claim of minus infinity.
    if check_product_bound(pomdp, system, grids, values, -np.inf).passed:
        needed = claim + measure_model_error(pomdp, system, [grid.points[grid.points.shape[1]] for grid in grids])
        iterates = BellmanOperator(pomdp, system).iterate(grids, values)
        while True:
            values, lower, upper = next(iterates)
            slack = _rounding_margin(pomdp, values) / 4
            if not (lower < needed + slack and upper >= needed and upper - lower > slack):
                break
    return ProductBound(system, grids, values, claim)


def _rounding_margin(pomdp: POMDP, values: Floats) -> float:
    return _ROUNDING_MARGIN * max_abs(values) / pomdp.objective.stop_probability


def find_product_bound(pomdp: POMDP, gap: float) -> ProductBound | None:
    """Return the best bound found in the time, or None if the POMDP is not recognised as a system of parts."""
    if not may_be_system(pomdp):
        return None
    refinement = None
    with contextlib.suppress(OutOfTime):
        system = find_system(pomdp)
        if system is not None:
            refinement = _GridRefinement(pomdp, system, gap)
            refinement.run()
    return refinement.best if refinement else None


@dataclass(eq=False)
class _Candidates:
    """One part's present points followed by its candidates, of which some are chosen for the next grid."""

    points: Floats
    heights: Floats
    flows: Floats
    """How often each one occurs as a next marginal. It is 0 for the present points."""
    chosen: list[int]

    def losses(self) -> Floats:
        """Return each point's flow, times the height that is lost by interpolating it among the chosen points."""
        heights = self.heights[self.chosen]
        lost = self.heights - combine(self.points, self.points[self.chosen], heights) @ heights
        lost[self.chosen] = 0.0
        is_worth_adding = (lost > _NEGLIGIBLE * max_abs(heights)) & (len(self.chosen) < _MAX_POINTS)
        return self.flows * lost * is_worth_adding


class _GridRefinement:
    """One run of the rounds in the module's docstring. `best` always holds a complete bound, once there is one."""

    def __init__(self, pomdp: POMDP, system: System, gap: float) -> None:
        self._pomdp = pomdp
        self._system = system
        self._gap = gap
        self._bellman = BellmanOperator(pomdp, system)
        self._max_states = min(_MAX_STATES, _MAX_PAIRS // len(pomdp.cost))
        self.best: ProductBound | None = None

        starts = [np.bincount(level, pomdp.starts[0]) for level in system.levels]
        self._model_error = measure_model_error(pomdp, system, starts)
        self._heights = [np.zeros(len(start) + 1) for start in starts]
        self._grids = []
        for part, start, heights in zip(system.parts, starts, self._heights, strict=True):
            points = np.vstack([np.eye(len(start)), start])
            self._grids.append(build_grid(part, points, points, heights))
        self._values = np.zeros([len(grid.points) for grid in self._grids])

    def run(self) -> None:
        if self._model_error > _MAX_MODEL_ERROR * np.ptp(self._pomdp.cost) / self._pomdp.objective.stop_probability:
            return
        bounds: list[float] = []
        while True:
            last_gain = abs(bounds[-1] - bounds[-2]) if len(bounds) > 1 else 0.0
            bounds.append(self._solve(last_gain))
            clock.progress(f"hidden wear: {len(self._grids)} independent parts, {self._values.size:,} beliefs")
            least_gain = _STALL_SHARE * self._gap * abs(bounds[-1])
            has_stalled = len(bounds) > _STALL_ROUNDS and bounds[-1] - bounds[-1 - _STALL_ROUNDS] <= least_gain
            if has_stalled or self._values.size >= self._max_states or not self._enlarge_grids():
                self._solve(0.0)
                return

    def _solve(self, last_gain: float) -> float:
        """Run value iteration on the present grids, and return its lower bound."""
        iterates = self._bellman.iterate(self._grids, self._values)
        for values, lower, upper in itertools.islice(iterates, _MAX_SWEEPS):
            self._values = values
            claim = lower - self._model_error - _rounding_margin(self._pomdp, values)
            if self.best is None or claim > self.best.cost:
                self.best = ProductBound(self._system, self._grids, values, claim)
            if upper - lower <= _SWEEP_ACCURACY * max(self._gap * abs(lower), last_gain):
                break
        return lower

    def _enlarge_grids(self) -> bool:
        """Add the best candidates to the grids, and carry the values over. Return whether any was worth adding."""
        policy = self._bellman.choose_actions(self._grids, self._values)
        occupation = self._bellman.simulate(self._grids, policy, _PATH_COUNT)
        parts = [self._list_candidates(index, policy, occupation) for index in range(len(self._grids))]

        losses = [candidates.losses() for candidates in parts]
        target = min(_GROWTH * self._values.size, self._max_states)
        while math.prod(sizes := [len(candidates.chosen) for candidates in parts]) < target:
            # A point adds the share 1 / size to the states, so this is the gain for each share added.
            gains = [loss.max() * size for loss, size in zip(losses, sizes, strict=True)]
            index = int(np.argmax(gains))
            if not gains[index] > 0:
                break
            parts[index].chosen.append(int(losses[index].argmax()))
            losses[index] = parts[index].losses()
        if math.prod(sizes) == self._values.size:
            return False

        points = [candidates.points[candidates.chosen] for candidates in parts]
        links = [self._link_to_grid(index, own) for index, own in enumerate(points)]
        self._values = self._bellman.apply(links, self._values)
        self._heights = [candidates.heights[candidates.chosen] for candidates in parts]
        self._grids = list(map(build_grid, self._system.parts, points, points, self._heights))
        return True

    def _link_to_grid(self, index: int, points: Floats) -> Grid:
        return build_grid(self._system.parts[index], points, self._grids[index].points, self._heights[index])

    def _list_candidates(self, index: int, policy: Ints, occupation: Floats) -> _Candidates:
        """Find one part's candidates and their heights."""
        present = self._grids[index].points
        visited = np.nonzero(occupation)
        job_occupation = np.zeros(self._grids[index].kernels.shape[:2])
        np.add.at(job_occupation, (self._system.jobs[index, policy[visited]], visited[index]), occupation[visited])

        probability, marginals = next_marginals(self._system.parts[index], present)
        _, first, distinct = np.unique(marginals.round(_DECIMALS), axis=0, return_index=True, return_inverse=True)
        marginals = marginals[first]
        flows = np.bincount(distinct, (job_occupation[:, :, None] * probability)[probability > 0])

        # Backups are dear, so the candidates are screened by the variance of their present combinations.
        weights = combine(marginals, present, self._heights[index])
        variance = weights @ (present**2).sum(axis=1) - (marginals**2).sum(axis=1)
        scores = flows * variance * (variance > _NEGLIGIBLE)
        kept = np.argsort(-scores, kind="stable")[: min(_CANDIDATES_PER_POINT * len(present), np.count_nonzero(scores))]
        points = np.vstack([present, marginals[kept]])

        grids = list(self._grids)
        grids[index] = self._link_to_grid(index, points)
        values = np.moveaxis(self._bellman.apply(grids, self._values), index, 0)
        heights = values.reshape(len(points), -1) @ occupation.sum(axis=index).ravel()
        heights -= _CURVATURE * np.ptp(heights) * (points**2).sum(axis=1)
        return _Candidates(points, heights, np.pad(flows[kept], (len(present), 0)), list(range(len(present))))
