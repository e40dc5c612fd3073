"""Model parameters from a user's records."""

from typing import Any

from pydantic import ValidationError

from lpmdp.base.errors import InputError
from lpmdp.base.keys import explain
from lpmdp.base.words import quoted, suggestion
from lpmdp.fitting.costs import Costs
from lpmdp.fitting.inspections import Inspections
from lpmdp.fitting.lifetimes import Lifetimes
from lpmdp.fitting.repairs import Repairs
from lpmdp.fitting.result import Fit
from lpmdp.tables.reading import MissingColumn

_FITS: dict[str, Any] = {"lifetimes": Lifetimes, "repairs": Repairs, "inspections": Inspections, "costs": Costs}


def fit(what: str, records: Any, **options: Any) -> Fit:
    """Fit `lifetimes`, `repairs`, `inspections` or `costs` to a file or a data frame. The options are the command's."""
    if what not in _FITS:
        raise InputError(f"unknown fit {quoted(what)}. {suggestion(what, _FITS)}")
    given = {name: value for name, value in options.items() if value is not None}
    try:
        fitter = _FITS[what].model_validate(given)
    except ValidationError as error:
        raise InputError(explain(error, _FITS[what], given, f"fit {what}")) from None
    try:
        return fitter.fit(records)
    except MissingColumn as error:
        example = next(iter(_FITS[what].model_fields))
        cure = f'Or name your own columns: --{example} "My header", or in a model file {example} = "My header".'
        raise InputError(f"{error} {cure}") from None
