"""sbgpu as a solver for CVXPY: `problem.solve(solver=sbgpu.cvxpy.SBGPU())`."""

try:
    from cvxpy.constraints import SvecPSD  # noqa: F401
except ImportError as error:
    raise ImportError("sbgpu.cvxpy needs CVXPY 1.9 or later: install sbgpu with the extra [cvxpy]") from error

from sbgpu.cvxpy.solver import SBGPU

__all__ = ["SBGPU"]
