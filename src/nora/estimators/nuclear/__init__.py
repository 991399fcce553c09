"""The paper's method: the movie of least nuclear norm that explains the lines.

Write the movie `X` as pixels by frames, and `A` for blurring it and reading its lines. Since
`‖X‖* = min ½ tr(X D⁻¹ Xᵀ + D)` over positive semidefinite `D`, of size frames by frames, the best
`X` for a given `D` solves a ridge regression, and only `D` has to be searched for.

- `operator`: `A` and its adjoint, on factors.
- `whole_rows`: the screened lines, each complete and on one row.
- `banded`, `iterative`: two solvers of the ridge regression. The second, by conjugate gradients,
  serves a 2-D kernel, or a band too wide to hold.
- `problem`: the movie, objective and duality gap that belong to one `D`.
- `descent`: the search for `D` at one λ.
- `constrained`, `held_out`: two ways of finding λ.

Arithmetic is float32 where the conditioning and `tol` allow it, and float64 elsewhere. The result
does not depend on the number of threads.
"""

from nora.estimators.nuclear.method import Nuclear

__all__ = ["Nuclear"]
