"""The table of engines: which algorithm solves the linear program when, and which one is tried next.

`ENGINES`, at the end of this module, lists them in order. Each engine that applies is run in turn, until one returns
an answer. `choose_method` first settles whether the whole program goes to a solver. See docs/engines.md.
A warm start under limits first tries to resume constrained policy iteration, which needs no optimum without limits.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import OutOfTime, SolverError
from lpmdp.base.words import quoted
from lpmdp.checks.certificate import suits_fractions
from lpmdp.dp.evaluation import ACCURACY, FINE_ACCURACY, Evaluator
from lpmdp.dp.policy_iteration import GreedyPolicy, policy_iteration
from lpmdp.lp.block_decomposition import BlockDecomposition
from lpmdp.lp.constrained import ConstrainedIteration
from lpmdp.lp.crossover import crossover, drop_negligible_multipliers, optimality_error
from lpmdp.lp.decomposition import Decomposition
from lpmdp.lp.engine import FarkasRay, Minimiser, RawSolution, out_of_time_error, with_valid_signs
from lpmdp.lp.solvers import solver_named
from lpmdp.lp.stationary import ensure_stationary
from lpmdp.lp.warm_start import WarmStart
from lpmdp.mdp.answer import Algorithm, EvaluatedPolicy, FarkasCertificate, Method, Optimum, Policy, Stop
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.limits import Row, lagrangian_cost, lagrangian_offset
from lpmdp.mdp.model import MDP
from lpmdp.mdp.structure import end_components

# The work that the engines keep between solves of one MDP: the unconstrained optimum, bases and columns.


class Workspace:
    """One MDP, the rows that may constrain it, and the state of each engine, which is created on first use."""

    def __init__(self, mdp: MDP, rows: Sequence[Row], method: Method, solver: str) -> None:
        self.mdp = mdp
        self.rows = rows
        self.method = method
        self.solver_name = solver
        accuracy = FINE_ACCURACY if rows or method is Method.LP else ACCURACY
        self.evaluator = Evaluator(mdp, accuracy, rows)
        self.prices: Floats | None = None
        """Multipliers from a similar problem, if any, from which the block decomposition starts."""
        self.constrained_iteration: ConstrainedIteration | None = None
        self.is_resumed = False
        """Whether `constrained_iteration` is where a similar problem's ended, and has yet to run on this one."""
        self._first_policy: GreedyPolicy | Ints | None = None
        self._solver = solver_named(solver)
        self._full_lp: Minimiser | None = None
        self._decomposition: Decomposition | BlockDecomposition | None = None

    def start_from(self, start: WarmStart) -> None:
        """Take an earlier solve's work as the first guess. Its multipliers count only if the limits are alike."""
        self._first_policy = start.first_policy(self.mdp)
        if start.multipliers is None or start.limit_names != tuple(row.name for row in self.rows):
            return
        if start.fits(self.mdp) and np.array_equal(with_valid_signs(self.rows, start.multipliers), start.multipliers):
            self.prices = start.multipliers
            if start.iterate is not None and start.plan is not None and self._can_resume(start.multipliers):
                self.constrained_iteration = ConstrainedIteration(self.evaluator, self.rows, start.plan)
                self.constrained_iteration.resume(start.iterate)
                self.is_resumed = True

    def _can_resume(self, multipliers: Floats) -> bool:
        return bool(multipliers.any()) and self.method is not Method.LP and self.mdp.stages is None

    @property
    def has_free_plan(self) -> bool:
        """Whether the optimum with no limits has been found. A resumed iteration does not need it."""
        return "free" in vars(self)

    def next_start(self, optimum: Optimum) -> WarmStart | None:
        """Return the work of the solve that found this optimum."""
        free = self.free if self.has_free_plan else self._first_policy
        if not isinstance(free, GreedyPolicy):
            return None
        if "free_plan" in vars(self):
            free = replace(free, values=self.free_plan.values, occupation=self.free_plan.occupation)
        iterate = self.constrained_iteration.iterate if self.constrained_iteration else None
        names = tuple(row.name for row in self.rows)
        return WarmStart(self.mdp, free, names, optimum.multipliers, iterate, optimum.plan)

    @cached_property
    def free(self) -> GreedyPolicy:
        """The optimal policy with no limits, from which the engines start."""
        return policy_iteration(self.evaluator, self.mdp.cost, self._first_policy, with_occupation=True)

    @cached_property
    def free_plan(self) -> EvaluatedPolicy:
        """The optimal policy with no limits, with its values and its occupation measure."""
        return self.evaluator.evaluate(Policy.of(self.free.pairs), self.free.values, self.free.occupation)

    @property
    def full_lp(self) -> Minimiser:
        if self._full_lp is None:
            self._full_lp = self._solver.full_lp(self.mdp, self.rows, self.free.pairs)
        return self._full_lp

    def discard_full_lp(self) -> None:
        """Forget the solver's state after a failure, so that a later solve starts afresh."""
        self._full_lp = None

    @property
    def decomposition(self) -> Decomposition | BlockDecomposition:
        """The Dantzig-Wolfe decomposition, which goes by block if the MDP has independent blocks."""
        if self._decomposition is None:
            if self.mdp.blocks is None:
                self._decomposition = Decomposition(self.evaluator, self.rows, self.free, self._solver)
            else:
                self._decomposition = BlockDecomposition(self.evaluator, self.rows, self._solver, self.prices)
        return self._decomposition

    def discard_equations(self) -> None:
        """Free the last policy's equations. Those of a large fleet take much memory, and are not used again."""
        self.evaluator = Evaluator(self.mdp, self.evaluator.accuracy, self.rows)

    @property
    def has_decomposition(self) -> bool:
        return self._decomposition is not None


Answer = Optimum | FarkasCertificate

# Up to this many states and transition probabilities, the whole program is quick to build and to solve.
_SMALL_STATES = 1_000
_SMALL_NONZEROS = 50_000
# Each row adds rounds to the decomposition but hardly slows the simplex method, which wins above this many rows.
_MANY_ROWS = 8
# Above this many transition probabilities, the whole program is too slow to build unless the user asks for it.
_MODERATE_NONZEROS = 2_000_000
# With more blocks than this, or more states in blocks, the block decomposition wins however many rows there are.
_MANY_BLOCKS = 20
_MANY_STATES_IN_BLOCKS = 20_000
# If a solver's cost is off by more than this share, which is beyond its usual tolerance, the user is warned.
_SOLVER_TOLERANCE = 1e-5
# A solver's Farkas ray is believed if it separates by more than this share, which is beyond rounding.
_FARKAS_MARGIN = 1e-11


@dataclass
class Attempt:
    """One solve: the `rows` with their present bounds, and the `warnings` about the solver that it has gathered."""

    workspace: Workspace
    rows: Sequence[Row]
    warnings: list[str] = field(default_factory=list)
    uncertified: Answer | None = None
    """The floating-point answer that its certificate did not settle, from which an exact engine starts."""


@dataclass(frozen=True)
class Engine:
    """A row of the table. `run` returns None to pass the problem on to the next engine that `applies`."""

    name: str
    applies: Callable[[Attempt], bool]
    run: Callable[[Attempt], Answer | None]
    is_exact: bool = False
    """An exact engine is slow, so it runs only when floating point has given no answer that can be certified."""


def choose_method(mdp: MDP, rows: Sequence[Row], requested: Method) -> Method:
    """Choose between solving the whole program (`LP`) and pricing the rows (`DECOMPOSITION`)."""
    is_moderate = mdp.kernel.nonzeros <= _MODERATE_NONZEROS
    if requested is Method.LP:
        return Method.LP
    if rows and mdp.average and is_moderate and end_components(mdp).count > 1:
        # Only the whole multichain program says how to share the start among the closed classes.
        return Method.LP
    if requested is not Method.AUTO:
        return requested
    if mdp.kernel.nonzeros <= _SMALL_NONZEROS and mdp.state_count <= _SMALL_STATES:
        return Method.LP
    if mdp.blocks is not None and (mdp.blocks.max() >= _MANY_BLOCKS or mdp.state_count > _MANY_STATES_IN_BLOCKS):
        return Method.DECOMPOSITION
    if is_moderate and len(rows) > _MANY_ROWS:
        return Method.LP
    return Method.DECOMPOSITION


def run_engines(attempt: Attempt) -> Answer:
    """Return the answer of the first floating-point engine that gives one, or the best known at the time limit."""
    try:
        if attempt.workspace.is_resumed and (optimum := _run_resumed_iteration(attempt)):
            return optimum
        if not attempt.workspace.free.finished:
            raise out_of_time_error()
        for engine in ENGINES:
            if engine.is_exact or not engine.applies(attempt):
                continue
            answer = engine.run(attempt)
            if answer is not None:
                return answer
    except OutOfTime:
        return _best_so_far(attempt)
    raise AssertionError("One of the two decompositions always applies, and it answers or raises an error.")


def _best_so_far(attempt: Attempt) -> Optimum:
    """Combine the policies that the decomposition has seen. Failing that, return the unconstrained policy."""
    if attempt.workspace.has_decomposition:
        with contextlib.suppress(SolverError):
            answer = _run_decomposition(attempt)
            if isinstance(answer, Optimum):
                return answer
    return replace(_unconstrained_optimum(attempt, Method.POLICY_ITERATION), stopped=Stop.TIME_LIMIT)


def _secure_feasible_point(attempt: Attempt) -> None:
    """Under a time limit, first find a feasible point by decomposition, for `_best_so_far` to return.

    The simplex method and constrained policy iteration need this, since they have no feasible point until they end.
    """
    workspace = attempt.workspace
    if attempt.rows and clock.seconds_left() < math.inf and workspace.mdp.blocks is None:
        workspace.decomposition.minimise(np.zeros(workspace.mdp.pair_count), attempt.rows)


def _run_full_lp(attempt: Attempt) -> Answer | None:
    """Give the whole program to the solver. Pass if it fails, or if its answer does not hold on the original matrix."""
    workspace = attempt.workspace
    mdp = workspace.mdp
    solver = quoted(workspace.solver_name)
    _secure_feasible_point(attempt)
    try:
        raw = workspace.full_lp.minimise(mdp.cost, attempt.rows)
        answer = _complete(attempt, raw, Method.LP)
    except OutOfTime:
        raise
    except SolverError as error:
        workspace.discard_full_lp()
        attempt.warnings = [f"The solver {solver} gave no answer to certify, so lpmdp found its own. {error}"]
        return None

    if isinstance(answer, FarkasCertificate):
        offset = lagrangian_offset(attempt.rows, answer.multipliers)
        separates = mdp.start_value(answer.lagrangian_values) - offset > _FARKAS_MARGIN * abs(offset)
        return answer if separates else None

    assert isinstance(raw, RawSolution)
    cost_error = abs(raw.total(mdp.cost) - answer.plan.cost) / (answer.plan.gross(mdp.cost) or 1.0)
    if cost_error > _SOLVER_TOLERANCE:
        attempt.warnings = [
            f"The cost that the solver {solver} gave was off by {cost_error:.1e}, and has been corrected."
        ]
    if answer.stopped is Stop.TIME_LIMIT or (answer.stopped and end_components(mdp).count > 1):
        return answer  # No later engine could do better.
    miss = optimality_error(answer)
    if miss <= TOLERANCE / 10:
        return answer
    attempt.warnings = [
        f"The answer of the solver {solver} missed its certificate by {miss:.1e}, so lpmdp found its own."
    ]
    return None


def _free_optimum_is_feasible(attempt: Attempt) -> bool:
    return all(attempt.workspace.free_plan.excess(row) <= 0 for row in attempt.rows)


def _run_policy_iteration(attempt: Attempt) -> Optimum:
    return _unconstrained_optimum(attempt, Method.DECOMPOSITION if attempt.rows else Method.POLICY_ITERATION)


def _unconstrained_optimum(attempt: Attempt, method: Method) -> Optimum:
    plan = attempt.workspace.free_plan
    values = attempt.workspace.free.values
    multipliers = np.zeros(len(attempt.rows))
    return Optimum(plan, attempt.rows, multipliers, values, method, found_by=Algorithm.POLICY_ITERATION)


def _run_constrained_iteration(attempt: Attempt) -> Optimum | None:
    """Pass if the iteration does not converge, and leave its last policies to the decomposition as columns."""
    workspace = attempt.workspace
    _secure_feasible_point(attempt)
    if workspace.constrained_iteration is None:
        workspace.constrained_iteration = ConstrainedIteration(workspace.evaluator, workspace.rows, workspace.free_plan)
    iteration = workspace.constrained_iteration
    if optimum := _iterate_to_optimum(iteration, attempt.rows):
        return optimum
    workspace.constrained_iteration = None
    decomposition = workspace.decomposition
    assert isinstance(decomposition, Decomposition)
    decomposition.add_policies(iteration.recent_policies)
    return None


def _run_resumed_iteration(attempt: Attempt) -> Optimum | None:
    """Go on from a similar problem's optimum. Pass if that fails, and leave the engines to start afresh."""
    workspace = attempt.workspace
    workspace.is_resumed = False
    assert workspace.constrained_iteration is not None
    _secure_feasible_point(attempt)
    optimum = _iterate_to_optimum(workspace.constrained_iteration, attempt.rows)
    if optimum is None:
        workspace.constrained_iteration = None
    return optimum


def _iterate_to_optimum(iteration: ConstrainedIteration, rows: Sequence[Row]) -> Optimum | None:
    with contextlib.suppress(SolverError, np.linalg.LinAlgError):
        optimum = iteration.solve(rows)
        if optimum is not None and optimality_error(optimum) <= TOLERANCE / 100:
            multipliers = drop_negligible_multipliers(optimum.plan, rows, optimum.multipliers)
            return replace(optimum, multipliers=multipliers)
    return None


def _run_decomposition(attempt: Attempt) -> Answer:
    workspace = attempt.workspace
    raw = workspace.decomposition.minimise(workspace.mdp.cost, attempt.rows)
    return _complete(attempt, raw, Method.DECOMPOSITION)


def _run_block_decomposition(attempt: Attempt) -> Answer:
    attempt.workspace.discard_equations()
    answer = _run_decomposition(attempt)
    attempt.workspace.discard_equations()
    return answer


def _run_exact_simplex(attempt: Attempt) -> Answer | None:
    from lpmdp.lp.exact_engine import solve_in_fractions  # It needs python-flint, which is optional.

    return solve_in_fractions(attempt.workspace.mdp, attempt.rows, attempt.uncertified)


def _complete(attempt: Attempt, raw: RawSolution | FarkasRay, method: Method) -> Answer:
    """Turn a raw solution or ray into an answer whose every figure is recomputed from the original matrix."""
    evaluator = attempt.workspace.evaluator
    mdp = evaluator.mdp
    rows = attempt.rows
    if isinstance(raw, FarkasRay):
        least_use = policy_iteration(evaluator, lagrangian_cost(np.zeros(mdp.pair_count), rows, raw.multipliers))
        if not least_use.finished:
            raise out_of_time_error()
        return FarkasCertificate(mdp, rows, raw.multipliers, least_use.values, method)
    if rows:
        optimum = crossover(evaluator, rows, raw, method)
        return optimum if optimum.stopped else ensure_stationary(evaluator, optimum)

    # The basis names no action for a state that the start does not reach, and it is optimal only to a tolerance.
    basis = Policy.in_proportion(mdp, raw.pairs, raw.occupation, attempt.workspace.free.pairs).main_pairs(mdp)
    best = policy_iteration(evaluator, mdp.cost, basis)
    plan = evaluator.evaluate(Policy.of(best.pairs), best.values)
    return Optimum(plan, rows, raw.multipliers, best.values, method, None if best.finished else Stop.TIME_LIMIT)


ENGINES = (
    Engine(
        "the full linear program",
        applies=lambda attempt: attempt.workspace.method is Method.LP,
        run=_run_full_lp,
    ),
    Engine(
        "policy iteration",
        applies=_free_optimum_is_feasible,
        run=_run_policy_iteration,
    ),
    Engine(
        "constrained policy iteration",
        applies=lambda attempt: attempt.workspace.method is not Method.LP and attempt.workspace.mdp.stages is None,
        run=_run_constrained_iteration,
    ),
    Engine(
        "Dantzig-Wolfe decomposition",
        applies=lambda attempt: attempt.workspace.mdp.blocks is None,
        run=_run_decomposition,
    ),
    Engine(
        "Dantzig-Wolfe decomposition by block",
        applies=lambda attempt: attempt.workspace.mdp.blocks is not None,
        run=_run_block_decomposition,
    ),
    Engine(
        "the simplex method in fractions",
        applies=lambda attempt: suits_fractions(attempt.workspace.mdp),
        run=_run_exact_simplex,
        is_exact=True,
    ),
)
