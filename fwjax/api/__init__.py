"""What users call: `minimize`, `iterate` and `Solver`, their arguments and their results."""
