"""The solution, its summary and its saved form."""
