"""L-BFGS on the host, from a given inverse Hessian (Nocedal and Wright, algorithm 7.4).

A compiled optimiser would be compiled again for each number of unknowns, and SciPy's takes no
first Hessian.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

# From a point to the loss, and to a function that gives its gradient there.
Loss = Callable[[np.ndarray], tuple[float, Callable[[], np.ndarray]]]

_MEMORY, _HALVINGS = 10, 20


def _direction(gradient: np.ndarray, inverse: np.ndarray, history: deque) -> np.ndarray:
    shares = []
    for step, change, _ in reversed(history):
        shares.append(step @ gradient / (step @ change))
        gradient = gradient - shares[-1] * change
    direction = inverse @ gradient * (history[-1][2] if history else 1)
    for (step, change, _), share in zip(history, reversed(shares), strict=True):
        direction += (share - change @ direction / (step @ change)) * step
    return -direction


def descend(loss: Loss, x: np.ndarray, inverse: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """The point after at most `steps` steps, and how much lower the loss is there."""
    first, slope = loss(x)
    value, gradient = first, slope()
    history: deque = deque(maxlen=_MEMORY)
    for _ in range(steps):
        step = _direction(gradient, inverse, history)
        for _ in range(_HALVINGS):
            trial, slope = loss(x + step)
            if trial < value + 1e-4 * (gradient @ step):  # which a NaN is not
                break
            step = step / 2
        else:
            break
        x, value, change = x + step, trial, slope() - gradient
        gradient = gradient + change
        if step @ change > 0:
            history.append((step, change, step @ change / (change @ inverse @ change)))
    return x, first - value
