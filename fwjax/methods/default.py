"""The method behind `method=None`."""

from fwjax.methods.base import Method
from fwjax.methods.corrective.method import FullyCorrective
from fwjax.methods.first_order import BlendedPairwise, DecompositionInvariant
from fwjax.problem import Problem


def default_method(problem: Problem) -> Method:
    if problem.model.facts.has_hessian or problem.lifting is not None:
        return FullyCorrective()
    return DecompositionInvariant() if problem.geometry.shape[0] > 1 else BlendedPairwise()
