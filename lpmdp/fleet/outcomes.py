"""The outcomes of a fleet's pairs, from those of its classes. Size scales an outcome's money, not its probability."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.fleet.census import MONEY
from lpmdp.fleet.classes import Member
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Outcomes, OutcomeSource


@dataclass(frozen=True, eq=False)
class ClassBlocks:
    """The blocks of one class at one step of the period, each of which is a copy of the class's MDP."""

    member: Member
    size: Floats
    importance: Floats
    first_next_state: int
    """The first of the fleet's states that these blocks lead to."""
    stacked: MDP | None = None
    """The blocks' own MDPs side by side, if they are not copies."""

    @property
    def pair_count(self) -> int:
        return len(self.size) * self.member.mdp.pair_count

    def outcomes(self, pairs: Ints, random: np.random.Generator | None) -> Outcomes:
        mdp = self.member.mdp
        block, class_pairs = np.divmod(pairs, mdp.pair_count)
        unscaled = mdp.outcomes(class_pairs, random) if self.stacked is None else self.stacked.outcomes(pairs, random)
        block = block[unscaled.origin]
        size = self.size[block]
        charge = sum(measure.price * unscaled.measures[name] for name, measure in self.member.priced.items())
        unpriced = unscaled.cost - charge
        consequences = unpriced - unscaled.measures.get("spend", 0.0)
        return Outcomes(
            origin=unscaled.origin,
            probability=unscaled.probability,
            next_state=self.first_next_state + block * mdp.state_count + unscaled.next_state % mdp.state_count,
            cost=size * (unpriced + (self.importance[block] - 1) * consequences) + charge,
            measures={
                name: size * amounts if name in MONEY else amounts for name, amounts in unscaled.measures.items()
            },
        )


def fleet_outcomes(parts: Sequence[ClassBlocks], pairs: Ints, random: np.random.Generator | None) -> Outcomes:
    """The source of outcomes for the MDP that has the pairs of these parts, one after another."""
    first_pair = np.cumsum([0, *(part.pair_count for part in parts)])
    part_of = np.searchsorted(first_pair, pairs, side="right") - 1
    return join_outcomes([part.outcomes for part in parts], part_of, pairs - first_pair[part_of], random)


def join_outcomes(
    sources: Sequence[OutcomeSource], part_of: Ints, pairs: Ints, random: np.random.Generator | None
) -> Outcomes:
    """Give the outcomes of some `pairs`, each of which is numbered within the source that `part_of` names."""
    tables: list[Outcomes] = []
    origins = []
    by_part = np.argsort(part_of, kind="stable")
    ends = np.cumsum(np.bincount(part_of, minlength=len(sources)))
    for source, asked in zip(sources, np.split(by_part, ends[:-1]), strict=True):
        # If there are no pairs, the first part is asked all the same, so that there is a table to join.
        if len(asked) or not (len(pairs) or tables):
            tables.append(source(pairs[asked], random))
            origins.append(asked[tables[-1].origin])
    origin = np.concatenate(origins)
    is_in_order = bool(np.all(origin[:-1] <= origin[1:]))
    order = slice(None) if is_in_order else np.argsort(origin, kind="stable")

    def join(columns: list[np.ndarray]) -> np.ndarray:
        return (columns[0] if len(columns) == 1 else np.concatenate(columns))[order]

    names = dict.fromkeys(name for table in tables for name in table.measures)
    return Outcomes(
        origin=origin[order],
        probability=join([table.probability for table in tables]),
        next_state=join([table.next_state for table in tables]),
        cost=join([table.cost for table in tables]),
        measures={
            name: join([table.measures.get(name, np.zeros(len(table.cost))) for table in tables]) for name in names
        },
    )
