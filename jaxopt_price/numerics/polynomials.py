"""The classical polynomial families, from one three-term recurrence."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# Given n, α and β: the (a, b, c) of p[n + 1] = (a x + b) p[n] - c p[n - 1].
Recurrence = Callable[[int, float, float], tuple[float, float, float]]


def _laguerre(n: int, alpha: float, beta: float) -> tuple[float, float, float]:
    return -1 / (n + 1), (2 * n + 1) / (n + 1), n / (n + 1)


def _jacobi(n: int, alpha: float, beta: float) -> tuple[float, float, float]:
    if n == 0:
        return (alpha + beta + 2) / 2, (alpha - beta) / 2, 0
    s = 2 * n + alpha + beta
    below = 2 * (n + 1) * (n + alpha + beta + 1) * s
    return (
        s * (s + 1) * (s + 2) / below,
        (s + 1) * (alpha**2 - beta**2) / below,
        2 * (n + alpha) * (n + beta) * (s + 2) / below,
    )


_FAMILIES: dict[str, Recurrence] = {
    "monomial": lambda n, *_: (1, 0, 0),
    "laguerre": _laguerre,
    "weighted-laguerre": _laguerre,
    "hermite": lambda n, *_: (2, 0, 2 * n),
    "legendre": lambda n, *_: _jacobi(n, 0, 0),
    "chebyshev": lambda n, *_: (2 if n else 1, 0, 1),
    "gegenbauer": lambda n, alpha, _: (2 * (n + alpha) / (n + 1), 0, (n + 2 * alpha - 1) / (n + 1)),
    "jacobi": _jacobi,
}


@dataclass(frozen=True)
class Polynomials:
    """A regression basis: the polynomials of one family, from the constant up to a degree.

    Attributes:
        family: "monomial", "laguerre", "weighted-laguerre", "hermite", "legendre", "chebyshev",
            "gegenbauer" or "jacobi". The weighted family is Longstaff and Schwartz's: a constant,
            then exp(-x / 2) times the first `degree` Laguerre polynomials.
        degree: the highest degree, at least 0.
        alpha: the parameter of "gegenbauer" (above -½, not zero), or the first of "jacobi" (above
            -1).
        beta: the second parameter of "jacobi" (above -1).

    Raises:
        ValueError: for an unknown family, or a degree or parameter out of range.

    >>> Polynomials("chebyshev", 3)(jnp.array([0.5])).tolist()
    [[1.0, 0.5, -0.5, -1.0]]
    """

    family: str = "chebyshev"
    degree: int = 3
    alpha: float = 1.0
    beta: float = 1.0

    def __post_init__(self) -> None:
        if self.family not in _FAMILIES:
            raise ValueError(f"the basis must be one of {list(_FAMILIES)}: got {self.family!r}")
        if not isinstance(self.degree, Integral) or self.degree < 0:
            raise ValueError(f"degree must be a whole number, at least 0: got {self.degree!r}")
        if self.family == "gegenbauer" and not (self.alpha > -0.5 and self.alpha != 0):
            raise ValueError(f"alpha must be above -1/2 and not zero: got {self.alpha!r}")
        if self.family == "jacobi" and not (self.alpha > -1 and self.beta > -1):
            raise ValueError(f"alpha and beta must be above -1: got {self.alpha!r}, {self.beta!r}")

    def _of_one(self, x: Array) -> list[Array]:
        values = [jnp.zeros_like(x), jnp.ones_like(x)]
        for n in range(self.degree):
            a, b, c = map(float, _FAMILIES[self.family](n, self.alpha, self.beta))
            values.append((a * x + b) * values[-1] - c * values[-2])
        if self.family == "weighted-laguerre":
            return [values[1], *(jnp.exp(-x / 2) * value for value in values[1:-1])]
        return values[1:]

    def columns(self, variables: Sequence[Array]) -> list[Array]:
        """The basis at `variables`, one array each, as a list of arrays by rising degree."""
        tables = [self._of_one(x) for x in variables]
        columns = [tables[0][0]]
        for total in range(1, self.degree + 1):
            for chosen in itertools.combinations_with_replacement(range(len(tables)), total):
                factors = (tables[i][chosen.count(i)] for i in sorted(set(chosen)))
                columns.append(functools.reduce(operator.mul, factors))
        return columns

    def __call__(self, x: ArrayLike) -> Array:
        """Evaluate the basis.

        Args:
            x: the points, with shape (path,) or (path, variable).

        Returns:
            An array of shape (path, function). With several variables, the functions are all the
            products of their polynomials whose degrees sum to at most `degree`.

        Raises:
            ValueError: if `x` has more than two axes.
        """
        x = jnp.asarray(x)
        x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        if x.ndim > 2:
            raise ValueError(f"x must be (path,) or (path, variable): got shape {x.shape}")
        return jnp.stack(self.columns(list(x.T) if x.ndim == 2 else [x]), axis=-1)
