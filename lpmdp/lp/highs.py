"""The HiGHS driver: scales the model, sets a basis, obeys the clock, and checks every status."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait

import highspy
import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, max_abs
from lpmdp.base.errors import InputError, SolverError
from lpmdp.lp.matrices import Matrices, Run
from lpmdp.mdp.answer import Status

_OPTIONS: dict[str, object] = {
    "output_flag": False,
    "small_matrix_value": 1e-12,  # entries under this are dropped, and it goes no lower
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "factor_pivot_threshold": 0.5,  # the basis of a long chain is unstable at the default
}
_LINEAR_OPTIONS: dict[str, object] = {"solver": "simplex", "presolve": "off"}
# HiGHS's number for the primal simplex method.
_PRIMAL_SIMPLEX = 4
# A failed solve is retried from a cold start, then by the primal simplex method, and then with presolve.
_RETRIES: tuple[dict[str, object], ...] = ({}, {"simplex_strategy": _PRIMAL_SIMPLEX}, {"presolve": "on"})
# With entries under 1e-9 kept and a feasibility tolerance of 1e-9, branch and bound cut off true optima, and called
# worse ones optimal. Whatever these let through is evaluated on the original matrix.
_INTEGER_OPTIONS: dict[str, object] = {
    "small_matrix_value": 1e-9,
    "mip_feasibility_tolerance": 1e-7,
    "mip_rel_gap": 1e-9,
    "mip_abs_gap": 0.0,
}
# A model with fewer nonzeros ends before a user could interrupt it.
_INTERRUPTIBLE_NONZEROS = 20_000


class Highs:
    """One model in HiGHS. A later solve, with another cost or other bounds, starts from the last basis."""

    def __init__(self, matrices: Matrices, row_scale: Floats | None = None, cost_scale: float | None = None) -> None:
        """Each row is divided by its `row_scale`, by default its largest entry, before tolerances apply."""
        matrix = matrices.matrix
        if row_scale is None:
            row_scale = abs(matrix).max(axis=1).toarray() if matrix.shape[0] else np.ones(0)
        self._row_scale = np.where(row_scale > 0, row_scale, 1.0)
        self._integer = bool(matrices.integer.any())
        self._size = matrix.shape
        self._cost_scale = 1.0
        self._is_interruptible = self._integer or matrix.nnz > _INTERRUPTIBLE_NONZEROS
        self._highs = highspy.Highs()
        self._set(_OPTIONS | (_INTEGER_OPTIONS if self._integer else _LINEAR_OPTIONS))
        scaled = sparse.csc_array(sparse.diags_array(1 / self._row_scale) @ matrix)
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.zeros(matrix.shape[1])
        lp.col_lower_ = matrices.lower
        lp.col_upper_ = matrices.upper
        lp.row_lower_ = matrices.row_lower / self._row_scale
        lp.row_upper_ = matrices.row_upper / self._row_scale
        lp.a_matrix_.start_ = scaled.indptr
        lp.a_matrix_.index_ = scaled.indices
        lp.a_matrix_.value_ = scaled.data
        if self._integer:
            kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
            lp.integrality_ = [kinds[flag] for flag in matrices.integer.tolist()]
        # A warning here means that tiny entries were dropped. The answer is recomputed from the original matrix.
        _expect(self._highs.passModel(lp), "load the model")
        self.set_cost(matrices.cost, cost_scale)

    def set_cost(self, cost: Floats, scale: float | None = None) -> None:
        self._cost_scale = scale or max_abs(cost) or 1.0
        columns = np.arange(len(cost), dtype=np.int32)
        _expect(self._highs.changeColsCost(len(cost), columns, cost / self._cost_scale), "set the costs")

    def set_bounds(self, row: int, lower: float, upper: float) -> None:
        scale = self._row_scale[row]
        _expect(self._highs.changeRowBounds(row, lower / scale, upper / scale), "set a bound")

    def add_columns(self, cost: Floats, columns: sparse.csc_array) -> None:
        """Append nonnegative variables. The last basis stays feasible, so the primal simplex method goes on from it."""
        count = len(cost)
        entries = columns.data / self._row_scale[columns.indices]
        bounds = np.zeros(count), np.full(count, np.inf)
        matrix = columns.nnz, columns.indptr[:-1], columns.indices, entries
        _expect(self._highs.addCols(count, cost / self._cost_scale, *bounds, *matrix), "add columns")
        self._size = (self._size[0], self._size[1] + count)
        self._set({"simplex_strategy": _PRIMAL_SIMPLEX})

    def set_basis(self, basic_columns: Ints, basic_rows: Bools) -> None:
        """HiGHS completes or repairs a basis that is not one."""
        status = highspy.HighsBasisStatus
        basis = highspy.HighsBasis()
        columns = [status.kLower] * self._size[1]
        for column in basic_columns.tolist():
            columns[column] = status.kBasic
        basis.col_status = columns
        basis.row_status = [status.kBasic if basic else status.kLower for basic in basic_rows.tolist()]
        basis.alien = True
        _expect(self._highs.setBasis(basis), "set the basis")

    def limit_search(self, nodes: int, gap: float) -> None:
        self._set({"mip_max_nodes": nodes, "mip_abs_gap": gap / self._cost_scale})

    def offer(self, x: Floats) -> None:
        """Give an integer search a feasible point to start from."""
        _expect(self._highs.setSolution(len(x), np.arange(len(x), dtype=np.int32), x), "take a first solution")

    def solve(self) -> Run:
        highs = self._highs
        statuses = highspy.HighsModelStatus
        # For a linear program the limit counts the time of earlier solves too.
        self._set({"time_limit": (0.0 if self._integer else highs.getRunTime()) + clock.seconds_left()})
        self._run_until_decided()
        status = highs.getModelStatus()
        info = highs.getInfo()
        solution = highs.getSolution()
        empty = np.zeros(0)
        pivots = info.simplex_iteration_count
        if status == statuses.kInfeasible:
            _, has_ray, ray = (None, False, empty) if self._integer else highs.getDualRay()
            duals = np.array(ray) / self._row_scale if has_ray else empty
            return Run(Status.INFEASIBLE, empty, duals, np.inf, pivots)
        if status in (statuses.kUnbounded, statuses.kUnboundedOrInfeasible):
            raise InputError("The linear program is unbounded, or has no solution. Bound the variables that you added.")
        if status not in (statuses.kOptimal, statuses.kTimeLimit, statuses.kSolutionLimit):
            raise SolverError(f"HiGHS could not solve the model: {highs.modelStatusToString(status)}.")
        optimal = status == statuses.kOptimal
        feasible = optimal or info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        duals = np.array(solution.row_dual) * self._cost_scale / self._row_scale if solution.dual_valid else empty
        bound = info.objective_function_value if optimal else -np.inf
        if self._integer:
            bound = info.mip_dual_bound
        x = np.array(solution.col_value) if feasible else empty
        return Run(Status.OPTIMAL if optimal else Status.STOPPED, x, duals, bound * self._cost_scale, pivots)

    def _run_until_decided(self) -> None:
        """Run HiGHS, and retry with other options, since tiny pivots can defeat one algorithm and spare another."""
        highs = self._highs
        statuses = highspy.HighsModelStatus
        run = self._run_interruptibly if self._is_interruptible else highs.run
        for options in () if self._integer else _RETRIES:
            if run() != highspy.HighsStatus.kError and highs.getModelStatus() != statuses.kUnknown:
                return
            _expect(highs.clearSolver(), "drop its basis")
            self._set(options)
        _expect(run(), "solve the model")

    def _run_interruptibly(self) -> highspy.HighsStatus:
        """Solve in another thread, so that Ctrl-C reaches this one. `startSolve` has one lock for the whole process."""
        highs = self._highs
        interrupted = threading.Event()
        seconds = 0.0
        events = highs.cbSimplexInterrupt, highs.cbMipInterrupt
        for event in events:
            event.subscribe(lambda call: call.interrupt(interrupted.is_set()))
        try:
            with ThreadPoolExecutor(1) as thread:
                running = thread.submit(highs.run)
                try:
                    while wait([running], 0.1).not_done:
                        seconds += 0.1
                        clock.progress(f"HiGHS: {seconds:.0f} s")
                finally:
                    interrupted.set()
        finally:
            for event in events:
                event.clear()
        return running.result()

    def _set(self, options: dict[str, object]) -> None:
        for name, value in options.items():
            _expect(self._highs.setOptionValue(name, value), f"set {name}")


def _expect(status: highspy.HighsStatus, task: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS could not {task}.")
