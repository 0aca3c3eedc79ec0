"""The fully corrective method, which is the default.

`method` chooses a working set, and `newton` takes Newton steps on it. `overflow` repeats both with
a larger buffer, for a solution with more atoms than the usual one holds.
"""
