"""Hidden wear: two ordinary MDPs that bracket the best plan, one on beliefs and one on a finite controller."""
