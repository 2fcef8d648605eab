"""`jaxopt-price cache`."""

import os

import typer

from ..runtime import cache
from ..tables.messages import BookError
from .terminal import progress, say

command = typer.Typer(rich_markup_mode=None)


def enable() -> None:
    """Turn on the cache of compiled programs. Call this before JAX is imported."""
    try:
        cache.active = cache.configured()
    except ValueError as error:
        raise BookError(str(error)) from None
    if cache.active:
        # JAX would keep a second copy of each program there, and load it without our checks.
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)


def _active() -> cache.Cache:
    if cache.active is None:
        raise BookError(
            "the cache is off: see JAX_ENABLE_COMPILATION_CACHE and JAX_COMPILATION_CACHE_DIR"
        )
    return cache.active


@command.callback(invoke_without_command=True)
def _overview(context: typer.Context) -> None:
    """Show, clear or fill the cache of compiled programs."""
    if context.invoked_subcommand is None:
        show()


@command.command()
def show() -> None:
    """Say where the cache is and what it holds."""
    if cache.active is None:
        return print("the cache is off")
    sizes, limit = cache.active.sizes(), cache.active.limit / 1e6
    print(f"folder    {cache.active.folder}")
    print(f"programs  {len(sizes):,}")
    print(f"size      {sum(sizes.values()) / 1e6:,.1f} MB, limit {limit:,.0f} MB")
    if reason := cache.active.distrust():
        print(f"not used  {reason}")


@command.command()
def clear() -> None:
    """Delete the saved programs, and nothing else in their folder."""
    store = _active()
    count = len(store.sizes())
    store.clear()
    if left := len(store.sizes()):
        raise BookError(f"cannot delete {left:,} of the programs in {store.folder}")
    say(f"deleted {count:,} program{'s' * (count != 1)} from {store.folder}")


@command.command()
def fill() -> None:
    """Compile what price, iv, risk and calibrate use by default, as for a container image."""
    store = _active()
    if reason := store.obstacle():
        raise BookError(f"cannot keep programs in {store.folder}: {reason}")
    from ..desk.precompile import usual_jobs

    jobs = usual_jobs()
    with progress("filling the cache") as advance:
        for done, job in enumerate(jobs, 1):
            job()
            advance(done / len(jobs))
    if cache.unsaved:
        raise BookError(f"{len(cache.unsaved):,} programs were not saved: {cache.unsaved[0]}")
    show()
