"""The other solvers. Each imports its package when it runs, so a missing one fails alone."""
