"""What each fitted parameter means, for a reader who does not know its symbol."""

from lpmdp.fitting.likelihood import COEFFICIENT

_MEANINGS = {
    "shape": "the shape, which sets how the risk changes with age",
    "scale": "the scale",
    "rate": "the rate",
    "mu": "mu, the logarithm of the median life",
    "sigma": "sigma, the spread of the lives",
    "improvement_factor": "how much good the maintenance does",
    "life_ratio": "how each life compares with the one before",
}
# The coefficient `b2` of a polynomial upkeep multiplies the age to the power 2.
_POLYNOMIAL_MEANINGS = {
    "b0": "the upkeep at age 0",
    "b1": "the part of the upkeep that is proportional to age",
    "b2": "the part of the upkeep that goes with age squared",
    "b3": "the part of the upkeep that goes with age cubed",
}
_EXPONENTIAL_MEANINGS = {
    "b0": "the constant part of the upkeep",
    "b1": "the part of the upkeep that is exponential in age",
}


def describe_parameter(name: str, form: str) -> str:
    """Return a phrase for a parameter of a fit of this form. A name that is already a phrase is kept."""
    if name.startswith(COEFFICIENT):
        return f"the {name}"
    upkeep_meanings = _EXPONENTIAL_MEANINGS if form == "exponential" else _POLYNOMIAL_MEANINGS
    return (_MEANINGS | upkeep_meanings).get(name, name)
