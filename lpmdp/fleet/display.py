"""How a fleet's tables are shown to a reader: the word for a state, the headers, and the rounding of chances."""

from collections.abc import Sequence

from lpmdp.base.outline import Table
from lpmdp.base.words import listed, percent
from lpmdp.fleet.classes import Member
from lpmdp.fleet.keys import FleetKeys

# A chance this near to 0 or 1 is given as "under" or "over", since its digits would say little.
REMOTE_CHANCE = 1e-3
# A chance that is a sum of products may miss 1 by this much, though the event is certain.
_CERTAINTY_TOLERANCE = 1e-12


def name_states(members: Sequence[Member]) -> str:
    """Return the word for a state of these classes, such as "age", or "age or grade" if they differ.

    A state of a continuous-time class also holds what is under way, so it is called only a state.
    """
    nouns = {member.problem.state_noun if member.continuous_value is None else "state" for member in members}
    return "state" if "state" in nouns else listed(sorted(nouns), last="or")


def label_columns(table: Table, fleet: FleetKeys, state_noun: str = "state") -> Table:
    """Head the columns of states and periods with the reader's words for them."""
    labels = {"state": state_noun}
    if not fleet.first_year:
        labels |= {"period": fleet.units.time, "overspends_in_period": f"overspends in {fleet.units.time}"}
    return table.with_labels({name: label for name, label in labels.items() if name in table.columns})


def chance_in_words(chance: float) -> str:
    """Format a probability, so that only an impossible event reads 0% and only a certain one reads 100%."""
    if 0 < chance < REMOTE_CHANCE:
        return f"under {percent(REMOTE_CHANCE)}"
    if 1 - REMOTE_CHANCE < chance < 1:
        return f"over {percent(1 - REMOTE_CHANCE)}"
    return percent(chance)


def chance_as_cell(chance: float | None) -> float | str | None:
    """Give a chance in percent, with the digits or the words that a sentence would use for it."""
    if chance is None:
        return None
    text = chance_in_words(chance).removesuffix("%")
    return text if text[0].isalpha() else float(text)


def round_job_chance(chance: float) -> float | str:
    """Give a job's chance in percent to one decimal. One that is nearly certain stays a number, so that it sorts."""
    if chance >= 1 - _CERTAINTY_TOLERANCE:
        return 100.0
    if 0 < chance < REMOTE_CHANCE:
        return chance_in_words(chance).removesuffix("%")
    return round(100 * min(chance, 1 - REMOTE_CHANCE), 1)
