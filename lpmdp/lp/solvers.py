"""Which solver takes the linear programs. Each is imported when it is first used, since some take long to load."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Ints
from lpmdp.base.errors import SolverError
from lpmdp.lp.engine import Engine
from lpmdp.lp.matrices import Matrices, Run
from lpmdp.mdp.answer import SCIPY, Status
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP


class Solver(Protocol):
    def full_lp(self, mdp: MDP, rows: Sequence[Row], policy: Ints) -> Engine:
        """The whole dual linear program. The policy is a basis to start from."""

    def master(self, matrices: Matrices) -> Run:
        """A small program that has a solution, and is already scaled."""


class HighsSolver:
    def full_lp(self, mdp: MDP, rows: Sequence[Row], policy: Ints) -> Engine:
        from lpmdp.lp.formulation import dual_lp
        from lpmdp.lp.full_lp import FullLP

        return FullLP(dual_lp(mdp, rows), policy)

    def master(self, matrices: Matrices) -> Run:
        from lpmdp.lp.highs import Highs

        with clock.limited_to(None):
            run = Highs(matrices, row_scale=np.ones(len(matrices.row_lower)), cost_scale=1.0).solve()
        if run.status is not Status.OPTIMAL:
            raise SolverError("The decomposition's master program lost its solution to rounding.")
        return run


class ScipySolver:
    def full_lp(self, mdp: MDP, rows: Sequence[Row], policy: Ints) -> Engine:
        from lpmdp.lp.scipy_lp import ScipyLP

        return ScipyLP(mdp)

    def master(self, matrices: Matrices) -> Run:
        from lpmdp.lp.scipy_lp import by_scipy

        return by_scipy(matrices)


def solver_named(name: str) -> Solver:
    return ScipySolver() if name == SCIPY else HighsSolver()
