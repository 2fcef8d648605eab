"""Count what XLA compiles."""

import contextlib

import jax

_records = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **more: [
        record.append(more.get("fun_name"))
        for record in _records
        if event.endswith("backend_compile_duration")
    ]
)


@contextlib.contextmanager
def compilations():
    """Yields a list that gains the name of each program compiled, on any thread."""
    _records.append(record := [])
    try:
        yield record
    finally:
        _records.pop()
