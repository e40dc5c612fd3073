"""Hidden wear: a partially observable MDP (POMDP), whose optimum is bracketed by two ordinary MDPs.

The lower bound is an MDP on a finite set of beliefs (`beliefs`, `tightening`, `interpolation`, `expansion`). The upper
bound is the exact cost of a finite-state controller (`controller`, `improvement`, `controller_search`). Start reading
at `refinement`, whose loop brings the two bounds together. `reduction` joins that loop to the pipeline.

The code uses the maintenance terms for a POMDP's parts: a "level" is a hidden state, and a "reading" is an observation.
"""
