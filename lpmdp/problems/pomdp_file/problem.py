"""A `.pomdp` file as a problem."""

import hashlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.disk import read_bytes
from lpmdp.base.errors import InputError
from lpmdp.mdp.build.pairs import undiscounted
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.pomdp import POMDP, require_discounted
from lpmdp.problems.common.own_measures import OwnMeasure, extended, require_actions
from lpmdp.problems.loading.origin import Origin
from lpmdp.problems.loading.settings import with_settings
from lpmdp.problems.pomdp_file.parser import Parsed, parse
from lpmdp.problems.problem import Problem
from lpmdp.tables.decoding import decode


class PomdpFile(Problem):
    kind: Literal["pomdp"] = "pomdp"
    sha256: str
    """Of what the file says, so that a saved result shows a change to it."""

    @classmethod
    def read(cls, path: Path, settings: Mapping[str, object]) -> "PomdpFile":
        parsed = _parsed(path)
        content = repr([each.tolist() if isinstance(each, np.ndarray) else each for each in vars(parsed).values()])
        keys = {
            "kind": "pomdp",
            "sha256": hashlib.sha256(content.encode()).hexdigest(),
            "objective": {"discount_factor": parsed.discount},
        }
        return cls._from(Origin(with_settings(keys, settings), path.absolute(), dict(settings)))

    @property
    def is_hidden(self) -> bool:
        return True

    def pomdp(self, exact: bool = False) -> POMDP:
        require_discounted(self.objective)
        if self.objective.start is not None:
            raise InputError("a .pomdp file gives its own start. Change it there.")
        assert self._origin.path is not None
        return self._on(_parsed(self._origin.path), self.objective)

    def _on(self, parsed: Parsed, objective: Objective) -> POMDP:
        sign, ones = -1.0 if parsed.has_rewards else 1.0, np.ones(parsed.amounts.shape)
        require_actions(self.measures, parsed.actions)

        def direct(name: str, own: OwnMeasure) -> Floats:
            return np.array([own.of_action(each) for each in parsed.actions])[:, None] + own.by_state(
                parsed.states, name
            )

        amounts = extended(self.measures, {"cost": sign * parsed.amounts}, direct)
        return POMDP(
            levels=parsed.states,
            actions=Labels({"action": parsed.actions}),
            readings=parsed.observations,
            moves=objective.factor * parsed.moves,
            reading=parsed.reading,
            cost=amounts.pop("cost"),
            measures=amounts,
            duration=ones,
            group=np.zeros(len(parsed.states), dtype=int),
            allowed=ones > 0,
            starts=parsed.start[None],
            objective=objective,
            rate_factor=1.0 if objective.average else objective.stop_probability,
            sign=sign,
            undiscounted=None if objective.average else partial(self._on, parsed, undiscounted(objective)),
        )


def _parsed(path: Path) -> Parsed:
    data = read_bytes(path)
    try:
        text, _ = decode(data, path.name)
    except InputError:  # the parser then names the first line that it cannot read
        text = data.decode(errors="replace")
    return parse(text, path.name)
