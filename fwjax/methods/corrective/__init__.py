"""The fully corrective method, with one file for each kind of subproblem."""

from fwjax.methods.corrective.method import FullyCorrective

__all__ = ["FullyCorrective"]
