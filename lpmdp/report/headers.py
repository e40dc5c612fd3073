"""The words that a reader sees above each column of a table.

Programs read a column by its name, which never changes. Only pages and the terminal show these words.
"""

import re
from collections.abc import Sequence

from lpmdp.base.outline import Table

# These are lpmdp's own columns that need more than spaces between the words of their names.
_HEADERS = {
    "benefit_per_spend": "benefit for the money",
    "cash_budget": "budget in cash",
    "cash_spend": "spend in cash",
    "cost_of_deferring": "cost of waiting",
    "cost_rate": "cost",
    "cost_rate_alone": "cost alone",
    "keeps_limits": "keeps the limits",
    "over_best": "over the best",
    "policy_number": "policy",
    "probability": "chance",
    "purchase_cost": "purchase",
}
# A page explains each of these columns under its table.
_MEANINGS = {
    "shadow_price": (
        "A shadow price is the change in the best cost, or reward, for each unit by which the limit is raised. "
        "For a cost, a negative price is a saving."
    ),
    "holds from": '"Holds from" and "holds to" give the range of the limit in which that price stays the same.',
    "discounted": '"Discounted" is an average that weights earlier periods more, as a present value does.',
    "worst regret": "Regret is how much worse a choice does in a scenario than that scenario's own optimum.",
}
# Lower-case words that are joined by underscores, such as `present_value`.
_IDENTIFIER = re.compile(r"[a-z][a-z0-9]*(_[a-z0-9]+)+")


def describe_column(name: str) -> str:
    """Return the reader's words for a column's name. Any name that is not an identifier stays as it was typed."""
    if name in _HEADERS:
        return _HEADERS[name]
    return name.replace("_", " ") if _IDENTIFIER.fullmatch(name) else name


def describe_columns(table: Table) -> list[str]:
    """Return the header of each column, without its unit. Columns that would read alike keep their own names."""
    headers = [table.labels.get(name) or describe_column(name) for name in table.columns]
    return [
        header if name in table.labels or headers.count(header) == 1 else name
        for name, header in zip(table.columns, headers, strict=True)
    ]


def explain_columns(table: Table, lines: Sequence[str]) -> list[str]:
    """Return what the table's terms of art mean. A section whose `lines` explain shadow prices keeps its own words."""
    is_explained = any("shadow price" in line for line in lines)
    return [
        meaning
        for name, meaning in _MEANINGS.items()
        if name in table.columns and not (is_explained and name == "shadow_price")
    ]
