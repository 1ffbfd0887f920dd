"""Ready-made relaxations. Each function returns a `Problem` whose constraints bound the trace."""

from sbgpu.models.colouring import vector_colouring
from sbgpu.models.cut import max_cut, max_k_cut
from sbgpu.models.frequency import frequency_assignment
from sbgpu.models.knapsack import quadratic_knapsack
from sbgpu.models.ordering import betweenness
from sbgpu.models.partition import bisection, equipartition
from sbgpu.models.quadratic import qubo
from sbgpu.models.satisfiability import max_2sat
from sbgpu.models.theta import lovasz_theta

__all__ = [
    "betweenness",
    "bisection",
    "equipartition",
    "frequency_assignment",
    "lovasz_theta",
    "max_2sat",
    "max_cut",
    "max_k_cut",
    "quadratic_knapsack",
    "qubo",
    "vector_colouring",
]
