"""Dynamic programming: policy evaluation, policy iteration and action elimination."""
