"""The equation `A W + W (α Yᵀ Y + λ I) = C`, where `Yᵀ Y` may be too large to decompose."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxhash.base.arrays import Scalar, dot
from jaxhash.base.blocks import first_rows, total
from jaxhash.base.label_matrix import LabelMatrix, LabelSets, class_sizes, sum_by_class, sum_by_row
from jaxhash.solvers import sylvester
from jaxhash.solvers.implicit import differentiable

_DERIVATIVE_STEPS = 200  # its target also lies where A vanishes, and there the steps gain less
_Equation = tuple[sylvester.Spectrum, sylvester.Spectrum, Scalar, LabelMatrix, Scalar]


def diagonal(values: Array) -> sylvester.Spectrum:
    return sylvester.Spectrum(values, jnp.zeros((0, 0), values.dtype))


def inverse_times(gram: sylvester.Spectrum, target: Array, lam: Scalar) -> Array:
    """`(gram + lam I)⁻¹ target`, without what rounding leaves where the `gram` vanishes."""
    return sylvester.solve(gram, diagonal(jnp.zeros_like(target[0])), target, lam)


def label_spectrum(labels: LabelMatrix) -> sylvester.Spectrum:
    """The spectrum of `Yᵀ Y`. For `LabelSets`, only its diagonal without the low-rank part."""
    form = first_rows(labels)
    if isinstance(form, LabelSets):
        return diagonal((4 if form.signed else 1) * total(class_sizes, labels))
    return sylvester.decompose(total(sum_by_class, labels, labels))


def is_too_large_to_decompose(labels: LabelMatrix) -> bool:
    """Whether `label_spectrum` gives only a part of `Yᵀ Y`. With one label a row, that is all."""
    form = first_rows(labels)
    return isinstance(form, LabelSets) and (form.columns.shape[1] > 1 or form.signed)


def solve(
    left: sylvester.Spectrum,
    right: sylvester.Spectrum,
    target: Array,
    lam: Scalar,
    labels: LabelMatrix,
    alpha: Scalar = 1.0,
    iterations: int = 12,
) -> Array:
    """As `sylvester.solve`, also where `right` is only the diagonal of `α Yᵀ Y`.

    In the eigenbasis of A, each row of W then has a shifted system of its own, which conjugate
    gradients solve with that diagonal as preconditioner. A's eigenvalues are about the number of
    rows, so a few steps are enough.
    """
    if not is_too_large_to_decompose(labels):
        return sylvester.solve(left, right, target, lam)
    solver = differentiable(partial(_descend, iterations=iterations), _left_side, _invert)
    return solver((left, right, lam, labels, alpha), target)


def _left_side(equation: _Equation, solution: Array) -> Array:
    left, _, lam, labels, alpha = equation
    by_labels = alpha * total(_gram_times, labels, solution.T).T
    return sylvester.times(left, solution) + by_labels + lam * solution


def _invert(equation: _Equation, target: Array) -> Array:
    scale = abs(target).max() + jnp.finfo(target.dtype).tiny  # a derivative may be of any size
    return scale * _descend(equation, target / scale, _DERIVATIVE_STEPS, any_target=True)


def _descend(
    equation: _Equation, target: Array, iterations: int, any_target: bool = False
) -> Array:
    left, right, lam, labels, alpha = equation
    shifts = left.values[:, None] + lam
    noise = 4 * jnp.finfo(shifts.dtype).eps * left.values.max()  # as `sylvester.solve` drops it
    curvature = left.values[:, None] + right.values[None]
    kept = (curvature + lam if any_target else curvature) > noise
    inverse = jnp.where(kept, 1 / (curvature + lam), 0)

    def inner(first: Array, second: Array) -> Array:
        return jnp.sum(first * second, axis=1, keepdims=True)

    def ratio(above: Array, below: Array) -> Array:
        return jnp.where(below > 0, above / below, 0)

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solution, rest, direction = carry
        image = shifts * direction + alpha * total(_gram_times, labels, direction.T).T
        size = inner(rest, inverse * rest)
        size = jnp.where(size > solved, size, 0)
        length = ratio(size, inner(direction, image))
        rest = rest - length * image
        onward = inverse * rest + ratio(inner(rest, inverse * rest), size) * direction
        return solution + length * direction, rest, onward

    rotated = dot(left.vectors.T, target)
    # A row stops once it is solved, since many more steps would underflow and then diverge.
    solved = jnp.finfo(shifts.dtype).eps ** 2 * inner(rotated, inverse * rotated) * any_target
    start = jnp.zeros_like(rotated), rotated, inverse * rotated
    return dot(left.vectors, lax.fori_loop(0, iterations, step, start)[0])


def _gram_times(labels: LabelSets, by_class: Array) -> Array:
    return sum_by_class(labels, sum_by_row(labels, by_class))
