"""The chances of a randomised policy as text. An action that is sometimes taken never reads as 0% or as 100%."""

from lpmdp.base.words import figure, rounded, shown_digits

# Nobody can act on a chance that is nearer than this to 0 or to 1, so only its side of this margin is given.
_MARGIN = 1e-6
# A percentage with this many significant digits stays under 100 outside that margin.
_MOST_DIGITS = 7


def chance_in_percent(chance: float) -> str:
    """Format a chance that is strictly between 0 and 1, with more digits than usual if it would round to 100%."""
    if chance < _MARGIN:
        return f"under {figure(100 * _MARGIN)}%"
    if chance > 1 - _MARGIN:
        return f"over {figure(100 * (1 - _MARGIN))}%"
    text = rounded(100 * chance, fewer=1)
    for digits in range(shown_digits(), _MOST_DIGITS + 1):
        if float(text) < 100:
            break
        text = figure(100 * chance, digits)
    return f"{text}%"
