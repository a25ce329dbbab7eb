"""A network as the model reads it."""

from agnostic_interference._inputs.data.table import Table
from agnostic_interference._inputs.networks.lookup import read_network
from agnostic_interference._inputs.networks.matching import Nodes


def matrix_of(network, frame, ids=None):
    table = Table(frame, ids)
    links = read_network(network, Nodes(table.ids, table, "Network 'W'"))
    return links.explicit().toarray() > 0
