"""States and actions as a reader sees them in a sentence or a table, where programs see their labels."""

from dataclasses import replace
from typing import Any

from lpmdp.base.outline import Table
from lpmdp.base.words import is_data
from lpmdp.mdp.labels import Labels, label_text
from lpmdp.mdp.model import MDP
from lpmdp.mdp.object_words import describe_field


def name_state(mdp: MDP, state: int) -> str:
    """Name a state so that it can follow its noun, as in "state (wear 2, spares 0) in period 3"."""
    labels = mdp.states
    if is_data() or "period" not in labels.columns:
        return labels.in_sentence(labels.texts[state])
    row = {name: column[state] for name, column in labels.columns.items()}
    period = row.pop("period")
    # A limit on a probability adds a column for each event, which says whether it has happened.
    events = [row.pop(name) for name in list(row) if labels.opening is not None and name.startswith("happened")]
    clauses = [
        f"{'after' if has_happened else 'before'} {'the event' if len(events) == 1 else f'event {number}'}"
        for number, has_happened in enumerate(events, 1)
        if has_happened is not None
    ]
    # With no horizon, the period after the last that any event counts in stands for all the later ones too.
    when = f"from period {period} on" if events and not clauses and mdp.stages is None else f"in period {period}"
    return ", ".join([f"{labels.in_sentence(label_text(row.values()))} {when}", *clauses])


def name_action(actions: Labels, label: str) -> str:
    """Name an action. A bare number gets the name of its quantity, as in "crews 2"."""
    if actions.are_numbers and label in actions.positions:
        return f"{actions.name_quantity('action')} {label}"
    return actions.in_words(label)


def table_in_words(table: Table, mdp: MDP) -> Table:
    """Return a table with the user's own states and actions in words. Any other table is returned as it is.

    States that all have the same fields get a column for each field.
    """
    if not (mdp.states.wording or mdp.actions.wording):
        return table
    columns: dict[str, Any] = {}
    for name, cells in table.columns.items():
        if name == "state" and (by_field := _split_into_fields(cells, mdp.states, table)):
            columns |= by_field
        elif name in ("state", "next_state"):
            columns[name] = [*map(mdp.states.in_words, cells)]
        else:
            columns[name] = [*map(mdp.actions.in_words, cells)] if name == "action" else cells
    return replace(table, columns=columns)


def _split_into_fields(cells: list[str], states: Labels, table: Table) -> dict[str, list[Any]]:
    """Return a column for each field of these states, or no columns if a field has the name of another column."""
    if not states.wording or any(field in table.columns for field in states.fields):
        return {}
    position = {label: number for number, label in enumerate(states.object_labels)}
    return {field: [_as_cell(values[position[label]]) for label in cells] for field, values in states.fields.items()}


def _as_cell(value: object) -> object:
    """Keep a whole number as a number. Anything else is text, since rounding could make two states read alike."""
    return value if type(value) is int else describe_field(value)
