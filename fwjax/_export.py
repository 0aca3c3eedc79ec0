"""Lets `jax.export` serialize a function that takes or returns fwjax's pytrees.

The serialized names leave out the modules, so that a class can move.
"""

import pickle
from collections.abc import Iterator

from jax import export

from fwjax._support.module import Record
from fwjax.geometry.factored import FactoredAtoms
from fwjax.optim.transformations import FrankWolfeState
from fwjax.sets.base import RankOne
from fwjax.sets.polytope import PolytopeMultipliers
from fwjax.sets.subspace import Factors


def _descendants(cls: type[Record]) -> Iterator[type[Record]]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def register() -> None:
    for cls in set(_descendants(Record)):
        export.register_pytree_node_serialization(
            cls,
            serialized_name=f"fwjax.{cls.__name__}",
            serialize_auxdata=pickle.dumps,
            deserialize_auxdata=pickle.loads,
        )
    for named in (FactoredAtoms, Factors, FrankWolfeState, PolytopeMultipliers, RankOne):
        export.register_namedtuple_serialization(named, serialized_name=f"fwjax.{named.__name__}")
