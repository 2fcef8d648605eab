"""The obstacle problem: a string pinned at -1 and 1, stretched over the parabola h - x²."""

import jax
import numpy as np
import pytest

import jaxopt_price as jp

X = np.linspace(-1, 1, 101)[1:-1]


def string(solver, height=0.25):
    return solver.solve(-1.0, 2.0, -1.0, 0.0, height - X**2, guess=0.0)


def exact(height):
    touch = 1 - (1 - height) ** 0.5
    return np.where(abs(X) < touch, height - X**2, 2 * touch * (1 - abs(X)))


@pytest.mark.parametrize("solver", [jp.BrennanSchwartz(), jp.PSOR(iterations=500)])
@pytest.mark.slow
def test_the_string_and_its_derivative(solver):
    result = string(solver)
    assert result.residual < 1e-12
    np.testing.assert_allclose(result.x, exact(0.25), atol=1e-4)
    slope = jax.jacrev(lambda h: string(solver, h).x)(0.25)
    np.testing.assert_allclose(slope, (exact(0.2501) - exact(0.2499)) / 2e-4, atol=1e-2)


def test_over_relaxation_beats_gauss_seidel():
    assert string(jp.PSOR(200)).residual < 0.05 * string(jp.PSOR(200, omega=1.0)).residual


def test_projection_alone_does_not_solve_it():
    result = string(jp.SolveThenProject())
    np.testing.assert_allclose(result.x, np.maximum(0.25 - X**2, 0))
    assert result.residual > 1e-3
