"""Dynamic programming: policy evaluation, policy iteration, backward induction and value iteration."""
