"""Marks that several suites share."""

import numpy as np
import pytest

# In float32 a result can turn on a processor's rounding, which only optimised code has.
DTYPES = [
    pytest.param(np.float32, marks=pytest.mark.optimised),
    pytest.param(np.float64, marks=pytest.mark.slow),
]


def slow_except(cases, *quick):
    """`cases`, of which only the `quick` ones are in `make test`."""
    assert set(quick) <= set(cases)
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]
