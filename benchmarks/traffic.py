"""Traffic assignment on TNTP road networks.

The equilibrium link flows minimise `beckmann` over the flows that carry the demand. That set's
linear oracle sends every trip along its shortest path:

    network = load("SiouxFalls")
    domain = fw.HostOracle(all_or_nothing(network))
    fw.minimize(beckmann, domain, free_flow(network), args=(network.links,))
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from benchmarks.datasets import data_file

OPTIMA = {
    "SiouxFalls": 4231335.28710744,
    "Anaheim": 1286032.171096032,
    "Winnipeg": 827911.494629963,
}


class Links(NamedTuple):
    """A link with flow x takes the time `free_time * (1 + b * (x / capacity) ** power)`."""

    capacity: np.ndarray
    free_time: np.ndarray
    b: np.ndarray
    power: np.ndarray


class Network(NamedTuple):
    """Nodes count from 0, zones first. No path passes through a node below `first_thru_node`."""

    tail: np.ndarray
    head: np.ndarray
    links: Links
    demand: np.ndarray
    nodes: int
    first_thru_node: int


def _read(name: str, part: str) -> tuple[dict[str, str], str]:
    header, body = data_file("tntp", f"{name}_{part}.tntp").read_text().split("<END OF METADATA>")
    return dict(re.findall(r"<(.+?)>[ \t]*(\S+)", header)), body


def _demand(name: str) -> np.ndarray:
    header, body = _read(name, "trips")
    demand = np.zeros((int(header["NUMBER OF ZONES"]),) * 2)
    for block in body.split("Origin")[1:]:
        origin = int(block.split()[0])
        for destination, trips in re.findall(r"(\d+)\s*:\s*([^;\s]+)", block):
            demand[origin - 1, int(destination) - 1] = float(trips)
    np.fill_diagonal(demand, 0.0)  # A trip within a zone uses no link.
    return demand


def load(name: str) -> Network:
    """One of the networks in `OPTIMA`."""
    header, body = _read(name, "net")
    columns = np.loadtxt(body.splitlines(), comments="~", usecols=range(7)).T.copy()
    tail, head = columns[:2].astype(int) - 1
    capacity, _length, free_time, b, power = columns[2:]
    nodes, first_thru_node = int(header["NUMBER OF NODES"]), int(header["FIRST THRU NODE"]) - 1
    links = Links(capacity, free_time, b, power)
    return Network(tail, head, links, _demand(name), nodes, first_thru_node)


def best_known_flow(name: str) -> np.ndarray:
    """The published link flows, in the order of the network's links."""
    return np.loadtxt(data_file("tntp", f"{name}_flow.tntp"), skiprows=1, usecols=2)


def beckmann(flow: jax.Array, links: Links) -> jax.Array:
    """The sum over links of the integral of the travel time from 0 to the flow."""
    congestion = (flow / links.capacity) ** (links.power + 1) / (links.power + 1)
    return jnp.sum(links.free_time * (flow + links.b * links.capacity * congestion))


def travel_times(flow: np.ndarray, links: Links) -> np.ndarray:
    """The gradient of `beckmann`, in NumPy."""
    return links.free_time * (1 + links.b * (flow / links.capacity) ** links.power)


def all_or_nothing(network: Network) -> Callable[[np.ndarray], np.ndarray]:
    """The linear oracle: from link costs (none negative) to the flows along shortest paths."""
    # Links leave a closed node from a copy of it, which no link enters: only its own trips can.
    size = network.nodes + network.first_thru_node

    def exit_of(node: np.ndarray) -> np.ndarray:
        return np.where(node < network.first_thru_node, node + network.nodes, node)

    tail, head = exit_of(network.tail), network.head
    sources = exit_of(np.arange(len(network.demand)))
    origins, destinations = np.nonzero(network.demand)
    link_between = np.full((size, size), -1)
    link_between[tail, head] = np.arange(len(tail))
    if np.count_nonzero(link_between >= 0) < len(tail):
        raise ValueError("network has parallel links, which this oracle does not handle")

    def oracle(costs: np.ndarray) -> np.ndarray:
        costs = np.asarray(costs)
        if not np.all(costs >= 0):
            raise ValueError("costs must be numbers that are not negative")
        # A stored zero of a sparse graph is a free link; in a dense graph it would be no link.
        graph = sparse.csr_matrix((costs.astype(float), (tail, head)), shape=(size, size))
        _, parents = csgraph.dijkstra(graph, indices=sources, return_predecessors=True)
        flow = np.zeros(len(tail))
        origin, node, trips = origins, destinations, network.demand[origins, destinations]
        while len(node):  # Walk all trips back to their origins, a link at a time.
            parent = parents[origin, node]
            if np.any(parent < 0):
                raise ValueError("network has demand between zones that no path joins")
            flow += np.bincount(link_between[parent, node], trips, len(flow))
            walking = parent != sources[origin]
            origin, node, trips = origin[walking], parent[walking], trips[walking]
        return flow.astype(np.result_type(costs.dtype, np.float32))

    return oracle


def free_flow(network: Network) -> np.ndarray:
    """A feasible start: every trip takes the path that is fastest on empty roads."""
    return all_or_nothing(network)(network.links.free_time)


def relative_gap(flow: np.ndarray, network: Network) -> float:
    """The Frank-Wolfe gap over the total travel time."""
    times = travel_times(flow, network.links)
    return float(times @ (flow - all_or_nothing(network)(times)) / (times @ flow))
