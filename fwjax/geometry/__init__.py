"""A set as the solver works on it: how x is held, certified and moved.

`base.Geometry` is the interface, and `problem.py` chooses among three kinds:

- Polyhedral. x is weights on `numbered` vertices, or variables between bounds (`polyhedral`).
- Proximable. x itself is projected (`proximable`), or its thin factors are (`factored`).
- A `hull` of the oracle's answers, which a `buffer` stores.

Each restricts f to one of the `subproblems`, on which the corrective method takes Newton steps.
"""
