"""What every layer shares: errors, wording, the clock, and the neutral form of a result."""
