"""Questions that take more than one solve, or start from a policy or result that already exists."""
