"""Checks of an answer. None of them shares code with the linear program."""
