"""Reads weighted graphs in the format of the Gset collection.

The first line is ``nodes edges``. Each other line is an edge ``i j weight``, with nodes from 1.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import torch
from torch import Tensor

from .lines import FilePath, Line, malformed, read_lines

# The default limit on the number of nodes, at which the matrix takes 3.2 GB in float64. Raising it
# admits larger graphs, whose memory grows with the square of their nodes.
MAX_NODES = 20_000

# The first line: two counts. Their digits are limited because ``int`` refuses very long numbers.
HEADER = re.compile(r"(?P<nodes>[0-9]{1,99}) (?P<edges>[0-9]{1,99})")


class _Edge(NamedTuple):
    """An entry in the upper triangle of the weight matrix, with nodes counted from 0."""

    row: int
    column: int
    weight: float


def load_gset(
    path: FilePath, *, dtype: torch.dtype = torch.float64, max_nodes: int = MAX_NODES
) -> Tensor:
    """Read the weight matrix of an undirected graph in Gset form.

    The first line is ``nodes edges``, and each other line ``i j weight``, with nodes from 1.
    Comments start with ``#`` or ``%``.

    Args:
        path: The file. It may be compressed with gzip, bzip2 or xz.
        dtype: The floating-point type of the matrix. Default: ``torch.float64``.
        max_nodes: A graph with more nodes is refused. Default: 20,000.

    Returns:
        A dense, symmetric matrix of shape ``(nodes, nodes)``, with zeros where there is no edge.

    Raises:
        ValueError: If the file is damaged or empty, a line is malformed, an edge is given twice,
            or the first line's counts are wrong or too large. The message names the line.
    """
    header, *edge_lines = read_lines(path, comment_characters="#%")
    counts = HEADER.fullmatch(header.text)
    if counts is None:
        raise malformed(path, header, "expected the counts 'nodes edges'")
    node_count = int(counts["nodes"])
    edge_count = int(counts["edges"])
    if node_count > max_nodes:
        raise malformed(path, header, f"this exceeds the limit of {max_nodes:,} nodes (max_nodes)")

    weights: dict[tuple[int, int], float] = {}
    for line in edge_lines:
        edge = _parse_edge(path, line, node_count, dtype)
        if (edge.row, edge.column) in weights:
            raise malformed(path, line, "this edge was already given")
        weights[edge.row, edge.column] = edge.weight
    if len(weights) != edge_count:
        raise malformed(path, header, f"the file has {len(weights)} edges, not {edge_count}")
    return _symmetric_matrix(weights, node_count, dtype)


def _parse_edge(path: FilePath, line: Line, node_count: int, dtype: torch.dtype) -> _Edge:
    """The edge on one line, after checking its nodes and its weight."""
    try:
        first_node, second_node, weight_text = line.text.split()
        nodes = [int(first_node), int(second_node)]
        weight = float(weight_text)
    except ValueError:
        raise malformed(path, line, "expected an edge 'i j weight'") from None
    if min(nodes) < 1 or max(nodes) > node_count:
        raise malformed(path, line, f"nodes must be from 1 to {node_count}")
    fits_dtype = abs(weight) <= torch.finfo(dtype).max  # false for NaN
    if not fits_dtype:
        raise malformed(path, line, f"the weight is not finite in {dtype}")
    return _Edge(row=min(nodes) - 1, column=max(nodes) - 1, weight=weight)


def _symmetric_matrix(
    weights: dict[tuple[int, int], float], size: int, dtype: torch.dtype
) -> Tensor:
    """The matrix with each weight at its (row, column), and at the mirror image of that."""
    rows = torch.tensor([row for row, _ in weights], dtype=torch.long)
    columns = torch.tensor([column for _, column in weights], dtype=torch.long)
    values = torch.tensor(list(weights.values()), dtype=dtype)
    matrix = torch.zeros(size, size, dtype=dtype)
    matrix[rows, columns] = values
    matrix[columns, rows] = values
    return matrix
