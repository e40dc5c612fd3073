"""`Choice`, at the place from which kinds of the users' own import it."""

from lpmdp.problems.common.protocols import Choice as Choice
