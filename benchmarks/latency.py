"""One contract a call, with JAX's hand-over of each call to another thread turned off."""

import jax

import jaxopt_price as jp

from .american import one_contract


def run():
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    yield one_contract("One contract, plain call, synchronous dispatch", jp.price)
    yield one_contract("One contract, under jit, synchronous dispatch", jax.jit(jp.price))
