"""The way back from a saved plan for hidden wear to both of its ends."""

from dataclasses import replace

import numpy as np

from lpmdp.base.arrays import largest
from lpmdp.checks.certificate import certify
from lpmdp.dp.policy_iteration import Oracle
from lpmdp.hidden.beliefs import BeliefSet, Mixes
from lpmdp.hidden.controller import Controller, controller_chain, reached
from lpmdp.hidden.findings import HiddenFindings
from lpmdp.hidden.solving import findings, pomdp_of
from lpmdp.mdp.answer import HIGHS, Policy
from lpmdp.solving.context import Context
from lpmdp.solving.results.saved import Saved, optimum_from


def findings_from(saved: Saved, context: Context) -> HiddenFindings:
    """Both ends of a saved result, checked afresh. Raises ValueError or IndexError where it does not fit the model."""
    proof, pomdp = saved["proof"], pomdp_of(context)
    beliefs = BeliefSet(
        pomdp,
        np.array(proof["beliefs"], float),
        Mixes(*(_array(proof["mixes"], *each) for each in (("source", int), ("point", int), ("weight", float)))),
    )
    controller = Controller(
        *(
            _array(proof["controller"], name, float if name == "first" else int)
            for name in ("action", "successor", "group", "first")
        )
    )
    if not (
        controller.successor.max() < len(controller) == len(controller.successor)
        and largest(controller.first.sum(axis=1) - 1) < 1e-12
    ):
        raise ValueError("controller: its nodes or its first chances do not fit")
    if np.any(reached(controller_chain(pomdp, controller), controller) & ~pomdp.allowed[controller.action]):
        raise ValueError("controller: it takes an action that is not allowed")
    policy = Policy(_array(proof["bound_policy"], "pairs", int), _array(proof["bound_policy"], "probability", float))
    lower = optimum_from(saved, beliefs.mdp, context.rows(beliefs.mdp), policy)
    lower = replace(lower, solver=saved["solver"] or HIGHS)
    return findings(context, pomdp, controller, beliefs, lower, certify(lower, Oracle()), proof["gap"])


def _array(table: Saved, name: str, kind: type) -> np.ndarray:
    array: np.ndarray = np.array(table[name], dtype=kind)
    if not (np.array_equal(array, table[name]) and np.all(array >= 0)):
        raise ValueError(f"{name}: it holds a number that is negative, or should be whole")
    return array
