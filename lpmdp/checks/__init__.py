"""Independent checks of an answer. None of them shares code with a solver.

To follow the optimality certificate, read these modules in order:

1. `certificate` states what is claimed, and judges each error bound against the tolerance.
2. `bounds` derives those error bounds for a policy, and the dual bound on the cost of every policy.
3. `enclosure` supplies the step that both need: rigorous bounds on the optimal values of an MDP.
4. `bellman` holds the Bellman operator and the Lagrangian that the checks use.

`cross_check` gives a second opinion by value iteration, and `simulation` a third by Monte Carlo. `total_cost`,
`total_iteration` and `total_exact` are the counterparts for the total cost until an end. `robust`, `robust_bellman` and
`robust_iteration` are those for transition probabilities within intervals. The remaining modules work in exact rational
arithmetic.
"""
