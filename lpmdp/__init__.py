"""Proven inspection, repair and replacement policies, by the dual linear program of a Markov decision process.

Names load when they are first used, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lpmdp.base.errors import InfeasibleError, InputError, LpmdpError, SolverError
from lpmdp.base.version import __version__

if TYPE_CHECKING:
    from lpmdp.files.examples import examples, init
    from lpmdp.fitting.fit import fit
    from lpmdp.mdp.limits import Availability, Budget, Limit
    from lpmdp.mdp.model import MDP
    from lpmdp.mdp.rules import Forbid, Force
    from lpmdp.plant.prepare import prepare
    from lpmdp.problems.components import Components
    from lpmdp.problems.fleet.problem import Fleet
    from lpmdp.problems.imperfect_pm.problem import ImperfectPM
    from lpmdp.problems.inspection.problem import Inspection
    from lpmdp.problems.kinds import load
    from lpmdp.problems.renewal.problem import Renewal
    from lpmdp.problems.renewal.quasi import point_availability, quasi_renewal
    from lpmdp.problems.replacement import Replacement
    from lpmdp.problems.table import Table
    from lpmdp.solving.program import formulate
    from lpmdp.solving.solution import Solution
    from lpmdp.solving.solve import solve
    from lpmdp.studies.evaluate import evaluate
    from lpmdp.studies.export import export
    from lpmdp.studies.frontier import frontier
    from lpmdp.studies.reproduce import reproduce
    from lpmdp.studies.simulate import simulate
    from lpmdp.studies.sweep import sweep
    from lpmdp.studies.values import check_values
    from lpmdp.studies.verify import verify

_HOMES = {
    "MDP": "mdp.model",
    "Limit": "mdp.limits",
    "Budget": "mdp.limits",
    "Availability": "mdp.limits",
    "Forbid": "mdp.rules",
    "Force": "mdp.rules",
    "load": "problems.kinds",
    "Table": "problems.table",
    "Inspection": "problems.inspection.problem",
    "Replacement": "problems.replacement",
    "ImperfectPM": "problems.imperfect_pm.problem",
    "Renewal": "problems.renewal.problem",
    "Components": "problems.components",
    "Fleet": "problems.fleet.problem",
    "quasi_renewal": "problems.renewal.quasi",
    "point_availability": "problems.renewal.quasi",
    "solve": "solving.solve",
    "Solution": "solving.solution",
    "formulate": "solving.program",
    "examples": "files.examples",
    "init": "files.examples",
    "export": "studies.export",
    "frontier": "studies.frontier",
    "verify": "studies.verify",
    "evaluate": "studies.evaluate",
    "check_values": "studies.values",
    "simulate": "studies.simulate",
    "sweep": "studies.sweep",
    "reproduce": "studies.reproduce",
    "fit": "fitting.fit",
    "prepare": "plant.prepare",
}

__all__ = [
    "MDP",
    "Availability",
    "Budget",
    "Components",
    "Fleet",
    "Forbid",
    "Force",
    "ImperfectPM",
    "InfeasibleError",
    "InputError",
    "Inspection",
    "Limit",
    "LpmdpError",
    "Renewal",
    "Replacement",
    "Solution",
    "SolverError",
    "Table",
    "__version__",
    "check_values",
    "evaluate",
    "examples",
    "export",
    "fit",
    "formulate",
    "frontier",
    "init",
    "load",
    "point_availability",
    "prepare",
    "quasi_renewal",
    "reproduce",
    "simulate",
    "solve",
    "sweep",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lpmdp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"lpmdp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
