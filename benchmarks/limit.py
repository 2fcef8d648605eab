"""How long the special functions of one integral-equation price would take on their own."""

import jax.numpy as jnp
import numpy as np

from jaxopt_price.methods.integral.scheme import SCHEMES
from jaxopt_price.numerics.normal import cdf
from jaxopt_price.runtime.batch import map_rows

from .measure import Row, ours

FUNCTIONS = {"Φ": cdf, "exp": jnp.exp, "expm1": jnp.expm1, "log": lambda x: jnp.log(abs(x))}
ROWS = 32_768


def counts(scheme):
    """Calls a price, read off the code. The density comes free with Φ."""
    nodes, inner = scheme.steps * scheme.nodes, scheme.steps * scheme.nodes * scheme.points
    return {
        "Φ": inner + nodes + 3 * scheme.price_points + 3,
        "exp": inner + nodes + 2 * scheme.price_points + 10,
        "expm1": inner + scheme.nodes,
        "log": nodes + scheme.nodes + 5,
    }


def run():
    x, offsets, cost = np.linspace(-1, 1, ROWS), np.linspace(-2.1, 2, 256)[:, None], {}
    for name, fn in FUNCTIONS.items():

        def many(x, fn=fn):
            return np.ones(len(offsets)) @ fn(offsets + x[None])

        timed = ours(f"One {name}", lambda f=many: map_rows(f, (x,), 128), ROWS * len(offsets))
        cost[name] = timed.seconds
        yield timed
    for accuracy in ("fast", "standard"):
        calls = counts(SCHEMES[accuracy])
        seconds = sum(cost[name] * count for name, count in calls.items())
        note = ", ".join(f"{count} {name}" for name, count in calls.items())
        yield Row(f"Special functions of {accuracy}", seconds, 1, timed.threads, {}, note=note)
