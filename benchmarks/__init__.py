"""Times fwjax beside other solvers: `python -m benchmarks --help`."""
