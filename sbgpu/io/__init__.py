"""Files of graphs and of SDPs. docs/formats.md describes each format."""

from sbgpu.io.reading import GRAPH_FORMATS, PROBLEM_FORMATS, read_graph, read_problem
from sbgpu.io.rudy import write_graph
from sbgpu.io.sdpa_writer import write_sdpa

__all__ = ["GRAPH_FORMATS", "PROBLEM_FORMATS", "read_graph", "read_problem", "write_graph", "write_sdpa"]
