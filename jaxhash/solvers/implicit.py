"""The derivative of a linear solve, taken from its equation and not from the steps that solve it.

Those steps go through eigenvectors, which have no derivative where two eigenvalues are equal. The
solution of `M X = C` has one all the same: `dX = M⁻¹ (dC − dM X)`.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax import Array, lax

from jaxhash.base.compiling import usual_settings

System = TypeVar("System")
Operator = Callable[[System, Array], Array]


def differentiable(
    solve: Operator[System], times: Operator[System], invert: Operator[System]
) -> Operator[System]:
    """`solve(system, C)` with that derivative. `system` holds the arrays that define a symmetric M.

    Args:
        solve: gives X. It is all that runs when no derivative is taken.
        times: gives `M X`. Only its derivative with respect to `system` is used.
        invert: gives `M⁻¹ C` for any C, where `solve` may assume that C is of a special kind.
    """
    solution = jax.custom_jvp(lambda system, target: solve(system, target))  # hides its defaults

    @solution.defjvp
    @usual_settings
    def _(given: tuple[System, Array], changes: tuple[System, Array]) -> tuple[Array, Array]:
        system, found = given[0], solution(*given)
        rest = jax.jvp(lambda system, target: target - times(system, found), given, changes)[1]
        return found, lax.custom_linear_solve(
            partial(times, system), rest, lambda _, target: invert(system, target), symmetric=True
        )

    return solution
