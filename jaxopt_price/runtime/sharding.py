"""Batches that are spread over devices. Each device works on its own rows, and none are moved."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec


def mesh_axes(spec: Sequence[Any]) -> tuple[str, ...]:
    """The mesh axes that a spec names."""
    entries = (x if isinstance(x, tuple) else (x,) for x in spec if x is not None)
    return tuple(name for entry in entries for name in entry)


def leading(spec: Sequence[Any], rank: int) -> tuple[Any, ...]:
    """A spec's entries for the first `rank` axes."""
    return (*spec, *[None] * rank)[:rank]


def batch_spec(specs: Sequence[Sequence[Any]], rank: int) -> tuple[Any, ...]:
    """The sharding of a batch, from the `specs` of its leaves. If two disagree, the first wins."""
    joint: list[Any] = [None] * rank
    for spec in specs:
        for axis, entry in enumerate(leading(spec, rank)):
            if joint[axis] is None and not set(mesh_axes([entry])) & set(mesh_axes(joint)):
                joint[axis] = entry
    return tuple(joint)


def with_common_sharding(leaves: Sequence[Array], rank: int) -> list[Array]:
    """Give the traced leaves of one batch the same explicit and manual mesh axes."""
    types = [jax.typeof(x) for x in leaves]
    meshes = [x.sharding.mesh for x in types if not x.sharding.mesh.empty]
    if not meshes:
        return list(leaves)
    if meshes[0].explicit_axes:
        spec = PartitionSpec(*batch_spec([x.sharding.spec for x in types], rank))
        leaves = [jax.reshard(x, NamedSharding(meshes[0], spec)) for x in leaves]
    each = [x.manual_axis_type.varying for x in types]
    varying = frozenset().union(*each)
    return [
        lax.pcast(x, tuple(sorted(varying - own)), to="varying") if varying - own else x
        for x, own in zip(leaves, each, strict=True)
    ]


def partitioned(
    local: Callable[..., list[Array]], rank: int, inputs: Sequence[int], outputs: Sequence[int]
) -> Callable[..., list[Array]]:
    """`local`, which XLA may apply to each device's part of the first `rank` axes.

    `inputs` and `outputs` are the arrays' numbers of axes. Left to itself, XLA would gather the
    rows, since it cannot tell that the turns of a loop over tiles are independent.
    """

    def shardings(mesh: Any, given: Any, ranks: Sequence[int]) -> tuple[NamedSharding, ...]:
        spec = PartitionSpec(*batch_spec([x.sharding.spec for x in given], rank))
        return (NamedSharding(mesh, spec),) * len(ranks)

    def partition(mesh: Any, given: Any, _: Any) -> Any:
        return mesh, local, list(shardings(mesh, given, outputs)), shardings(mesh, given, inputs)

    def factors(prefix: str, ranks: Sequence[int]) -> list[list[str]]:
        batch = [f"b{axis}" for axis in range(rank)]
        return [batch + [f"{prefix}{i}_{j}" for j in range(n - rank)] for i, n in enumerate(ranks)]

    sides = factors("x", inputs), factors("y", outputs)
    split = custom_partitioning(local)
    split.def_partition(
        partition,
        infer_sharding_from_operands=lambda mesh, given, _: list(shardings(mesh, given, outputs)),
        sharding_rule=" -> ".join(", ".join(map(" ".join, side)) for side in sides),
        need_replication_factors=tuple(x for side in sides for own in side for x in own[rank:]),
    )
    return split
