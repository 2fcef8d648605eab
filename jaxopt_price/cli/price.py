"""`jaxopt-price price`."""

from .flags import Cluster, Input, Output, Strict, book_command


@book_command("multiplier", single=("type", "strike", "dividend"))
def command(
    given: Input, output: Output = None, strict: Strict = False, cluster: Cluster = None
) -> None:
    """Add a price, Greeks and a status to every row of a book, or to one contract."""
    from .output import emit_rows, open_book

    book = open_book(given, ["vol"], output)
    from ..desk import jobs  # only now, so that a bad book is refused before JAX loads

    emit_rows(book, jobs.prices(book, cluster), output, strict or given.is_single_contract)
