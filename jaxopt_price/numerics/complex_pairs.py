"""Complex arithmetic on pairs of real arrays.

On a CPU, XLA calls the C library once per element for complex functions, and for the real sine,
logarithm and arctangent. These are polynomials, which run in SIMD lanes.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .horner import horner
from .pytrees import pytree


@pytree()
class Complex:
    """A complex array as two real ones. In arithmetic, a real operand must be on the right."""

    real: Array
    imag: Array

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __add__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __sub__(self, other: Any) -> "Complex":
        return self + -other

    def __mul__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(
                self.real * other.real - self.imag * other.imag,
                self.real * other.imag + self.imag * other.real,
            )
        return Complex(self.real * other, self.imag * other)

    def norm(self) -> Array:
        """The squared modulus."""
        return self.real * self.real + self.imag * self.imag


def where(condition: Array, a: Complex, b: Complex) -> Complex:
    return Complex(jnp.where(condition, a.real, b.real), jnp.where(condition, a.imag, b.imag))


@jax.custom_jvp
def reciprocal(z: Complex) -> Complex:
    return Complex(z.real, -z.imag) * (1 / z.norm())


@jax.custom_jvp
def sqrt(z: Complex) -> Complex:
    """The square root with a positive real part. `z` must not be zero."""
    large = jnp.sqrt((jnp.sqrt(z.norm()) + abs(z.real)) / 2)
    small = z.imag / (2 * large)
    return where(
        z.real >= 0, Complex(large, small), Complex(abs(small), jnp.copysign(large, small))
    )


@jax.custom_jvp
def exp(z: Complex) -> Complex:
    turns = jnp.floor(z.imag * (1 / math.pi) + 0.5)
    # The first part of π is short, so that its multiples are exact.
    x = jnp.clip(z.imag - turns * 3.140625 - turns * 9.676535897932385e-4, -2, 2)
    # At π/2, the first term left out is 2e-17 in float64 and 6e-9 in float32.
    terms = range(11 if x.dtype == jnp.float64 else 7)
    cos, sin = (
        horner([(-1) ** k / math.factorial(2 * k + odd) for k in reversed(terms)], x * x)
        for odd in (0, 1)
    )
    return Complex(cos, sin * x) * (jnp.exp(z.real) * (1 - 2 * turns + 4 * jnp.floor(turns / 2)))


def _odd_series(x: Array, sign: int, terms: int) -> Array:
    """artanh(x) if `sign` is 1 and arctan(x) if it is -1; `terms` are for float64."""
    terms = terms if x.dtype == jnp.float64 else terms // 2
    return x * horner([sign**k / (2 * k + 1) for k in reversed(range(terms))], x * x)


def real_log(x: Array) -> Array:
    """The logarithm of a finite positive number. It cannot be differentiated."""
    whole, digits = np.dtype(f"int{8 * x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
    bits = lax.bitcast_convert_type(x, whole)
    power = (bits - np.array(math.sqrt(0.5), x.dtype).view(whole)) >> digits
    rest = lax.bitcast_convert_type(bits - (power << digits), x.dtype)
    power = power.astype(jnp.int32).astype(x.dtype)
    # The argument is below 0.172, so ten terms leave a relative error of 2e-17.
    return power * math.log(2) + 2 * _odd_series((rest - 1) / (rest + 1), 1, 10)


def _angle(z: Complex) -> Array:
    across, up = abs(z.real), abs(z.imag)
    small, large = jnp.minimum(across, up), jnp.maximum(across, up)
    far = small > math.tan(math.pi / 8) * large
    ratio = jnp.where(far, small - large, small) / jnp.where(far, small + large, large)
    # The ratio is at most tan(π/8), so 19 terms leave a relative error of 7e-17.
    angle = _odd_series(ratio, -1, 19)
    angle = jnp.where(far, angle + math.pi / 4, angle)
    angle = jnp.where(up > across, math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(z.real < 0, math.pi - angle, angle), z.imag)


@jax.custom_jvp
def log(z: Complex) -> Complex:
    """The principal value, of a finite number that is not zero."""
    return Complex(real_log(z.norm()) / 2, _angle(z))


def _holomorphic(function: Any, slope: Any) -> None:
    """Give `function` the derivative `slope(argument, value)`."""

    def rule(primals: tuple[Complex], tangents: tuple[Complex]) -> tuple[Complex, Complex]:
        value = function(*primals)
        return value, slope(*primals, value) * tangents[0]

    function.defjvp(rule)


_holomorphic(reciprocal, lambda _, value: -value * value)
_holomorphic(sqrt, lambda _, value: reciprocal(value) * 0.5)
_holomorphic(exp, lambda _, value: value)
_holomorphic(log, lambda z, _: reciprocal(z))


def complex_exp(z: Array) -> Array:
    """`exp` of one of JAX's own complex arrays."""
    found = exp(Complex(z.real, z.imag))
    return lax.complex(found.real, found.imag)
