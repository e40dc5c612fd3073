"""An MDP that the user built, under another objective."""

from dataclasses import replace

from lpmdp.base.errors import InputError
from lpmdp.mdp.fingerprint import exact_digest
from lpmdp.mdp.model import MDP, build_mdp
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.pairs import Pairs


def under_objective(mdp: MDP, objective: Objective) -> MDP:
    """Return the MDP with the same states, actions and outcomes, and with this objective."""
    if objective == mdp.objective:
        return mdp
    if mdp.objective.total and not set(mdp.objective.terminal or ()) <= set(objective.terminal or ()):
        raise InputError(
            "this MDP ends in its terminal states, and the new objective would go on from them. Keep the criterion "
            "and those states, or build the MDP again with the new objective."
        )
    if mdp.stages is None and not mdp.continuous:
        rebuilt = build_mdp(_own_pairs(mdp), objective)
    elif mdp.with_objective and exact_digest(mdp.with_objective(mdp.objective)) == exact_digest(mdp):
        # The comparison shows that the MDP has not been changed since it was built.
        rebuilt = mdp.with_objective(objective)
    else:
        raise InputError(
            "this MDP's horizon or discount is already part of its figures, so it cannot take another objective. "
            "Build it again with that objective."
        )
    return replace(
        rebuilt, about=mdp.about, doubts=mdp.doubts, averaged=mdp.averaged, with_objective=mdp.with_objective
    )


def _own_pairs(mdp: MDP) -> Pairs:
    """The figures of a per-period MDP with no horizon do not depend on its objective."""
    return Pairs(
        first_pair=mdp.first_pair,
        cost=mdp.cost,
        kernel=mdp.kernel,
        measures=mdp.measures,
        states=mdp.states,
        actions=mdp.actions,
        action=mdp.action,
        sign=mdp.sign,
        by_outcome=mdp.by_outcome,
        uncertain=mdp.uncertain,
    )
