"""Tools with no knowledge of optimisation: pytrees, input, control flow and numerics."""
