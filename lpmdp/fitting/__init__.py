"""Model parameters, by maximum likelihood, from a user's records."""
