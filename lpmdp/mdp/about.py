"""What reports and comparisons say of an MDP that has no model file."""

from collections.abc import Mapping

from lpmdp.base.keys import Keys, Label, Real, checked


class About(Keys):
    name: Label = "MDP"
    """A label for reports."""
    time_unit: str | None = None
    """The length of a period."""
    currency: str | None = None
    """A label for money."""
    purchase_cost: Real = 0.0
    """Paid at time 0. Only `compare` uses it."""

    @classmethod
    def split_from(cls, keys: Mapping[str, object]) -> tuple["About", dict[str, object]]:
        """Its own keys, and the rest."""
        own = {key: value for key, value in keys.items() if key in cls.model_fields}
        return checked(cls, own, "MDP"), {key: value for key, value in keys.items() if key not in own}
