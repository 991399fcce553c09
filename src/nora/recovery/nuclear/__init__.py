"""The paper's method: the movie of least nuclear norm that explains the lines.

Write the movie `X` as pixels by frames, and `A` for blurring it and reading its lines. Since
`‖X‖* = min ½ tr(X D⁻¹ Xᵀ + D)` over positive semidefinite `D`, of size frames by frames, the best
`X` for a given `D` solves a ridge regression, and only `D` has to be searched for.

- `operator`: `A` and its adjoint, on factors.
- `banded`, `iterative`: two solvers of the ridge regression.
- `problem`: the movie, objective and duality gap that belong to one `D`.
- `descent`: the search for `D` at one λ.
- `constrained`, `held_out`: two ways of finding λ.
"""

from nora.recovery.nuclear.method import Nuclear

__all__ = ["Nuclear"]
