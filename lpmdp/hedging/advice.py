"""The words that tell the author of a model with nothing uncertain how to state its uncertainty.

The advice follows from the keys that the model has, and an example of `--vary` is tried before it is offered.
"""

import re
from collections.abc import Iterator, Mapping

from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted
from lpmdp.problems.inputs.settings import as_data
from lpmdp.problems.problem import Problem

# The keys that can be fitted, in order of preference, with what their records hold.
_RECORDS_BY_KEY = {
    "lifetime": "lives",
    "degradation": "readings",
    "wear_rate": "inspections",
    "wear": "inspections",
    "upkeep": "costs",
}
# An example's values are the model's own, and these multiples of it.
_EXAMPLE_FACTORS = (0.8, 1.2)
# The example is sought among only this many numbers, since each trial reads the model again.
_MAX_TRIALS = 12


def how_to_state_uncertainty(problem: Problem) -> str:
    """Return sentences with the ways in which this model can state what is uncertain."""
    if parts := problem._parts():
        place, name, part = parts[0]
        return f"Uncertainty is stated in the models that it is made of. For {quoted(name)}: {_advise(part, place)}"
    return _advise(problem, "")


def _advise(problem: Problem, place: str) -> str:
    prefix = f"{place}." if place else ""
    if not problem.is_built_from_keys:
        return (
            "Build the MDP with counts= in place of its probabilities. Or hedge a function that builds the model, "
            "with the possible values of its arguments in vary=."
        )
    keys = dict(_leaves(as_data(problem._origin.keys)))
    if "transitions" in problem._origin.keys:
        return (
            "Give the transitions a column count, with the number of times that each was seen, in place of "
            f"probability. Or list the possible tables: --vary {prefix}transitions=FIRST.csv,SECOND.csv."
        )
    fittable = [key for name in _RECORDS_BY_KEY for key in _keys_named(name, keys)]
    ways = []
    if fittable:
        records = _RECORDS_BY_KEY[fittable[0].rpartition(".")[2]]
        ways.append(f'fit a key to your records of {records}, as in {fittable[0]} = {{ records = "{records}.csv" }}')
    if "wear" in fittable:
        ways.append("give a matrix of the moves between grades that you have counted, as wear = { counts = … }")
    example = _example_of_vary(problem, keys, fittable)
    ways.append(f"list the values that you think possible, as in --vary {prefix}{example}")
    return f"You can {'. Or '.join(ways)}."


def _keys_named(name: str, keys: Mapping[str, object]) -> list[str]:
    """Return the dotted keys with this name, at the top level or in an entry of a list of tables."""
    matches = (re.match(rf"((\w+\.\d+\.)?{name})(\.|$)", key) for key in keys)
    return list(dict.fromkeys(match[1] for match in matches if match))


def _example_of_vary(problem: Problem, keys: Mapping[str, object], preferred: list[str]) -> str:
    """Return KEY=VALUES for a number that the model lets vary, from the `preferred` keys if they have one."""
    # One cell of a matrix cannot vary alone, since its row must add up to 1.
    scalars = {key: value for key, value in keys.items() if not re.search(r"\.\d+\.\d+$", key)}
    numbers = {key: value for key, value in scalars.items() if isinstance(value, int | float) and value > 0}
    first = [key for name in preferred for key in numbers if f"{key}.".startswith(f"{name}.")]
    costs = [key for key in numbers if "cost" in key or "price" in key]
    for key in [*first[:_MAX_TRIALS], *costs[:_MAX_TRIALS]]:
        low, high = (float(f"{factor * numbers[key]:.3g}") for factor in _EXAMPLE_FACTORS)
        try:
            problem.changed({key: low})
            problem.changed({key: high})
        except InputError:
            continue
        return f"{key}={low:g},{numbers[key]:g},{high:g}"
    return "KEY=FIRST,SECOND"


def _leaves(nested: object, path: str = "") -> Iterator[tuple[str, object]]:
    """Yield each plain value of nested tables and lists, with its dotted key."""
    if isinstance(nested, list):
        nested = dict(enumerate(nested, 1))
    if isinstance(nested, Mapping):
        for key, item in nested.items():
            yield from _leaves(item, f"{path}{key}.")
    else:
        yield path.removesuffix("."), nested
