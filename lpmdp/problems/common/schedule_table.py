"""A user's schedule: rows for consecutive states, of which the last starts the cycle again."""

from collections.abc import Sequence

from lpmdp.base.errors import InputError
from lpmdp.base.words import listed, quoted, suggestion
from lpmdp.tables.sheet import Sheet


def schedule_rows(sheet: Sheet, first_state: int, going_on: Sequence[str], ending: Sequence[str]) -> list[int]:
    """The rows of one cycle, in order. Rows for later states are never reached, and are passed over."""
    states, actions = sheet.labels("state", map(str, range(len(sheet) + 1))), sheet.labels("action")
    if "probability" in sheet:
        sheet.require(sheet.numbers("probability", blank=1.0) == 1, "probability", "A schedule does not mix: write 1.")
    rows: list[int] = []
    while not rows or actions[rows[-1]] not in ending:
        state = str(first_state + len(rows))
        if states.count(state) != 1:
            raise InputError(
                f"{sheet.name}: state {state} has {states.count(state)} rows. Give one row for each state from "
                f"{first_state}, and end the cycle with {listed(map(quoted, ending), last='or')}."
            )
        rows.append(states.index(state))
        if (action := actions[rows[-1]]) not in (*going_on, *ending):
            raise sheet.fault(rows[-1], f"unknown action {quoted(action)}. {suggestion(action, [*going_on, *ending])}")
    return rows
