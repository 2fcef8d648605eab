"""`jaxopt-price iv`."""

from .flags import Cluster, Input, Output, Strict, book_command


@book_command("vol", "multiplier", "surface", single=("type", "strike", "price", "dividend"))
def command(
    given: Input, output: Output = None, strict: Strict = False, cluster: Cluster = None
) -> None:
    """Imply vols from a book's quotes, or from one price, with Greeks at the mid vol."""
    from .output import emit_rows, open_book

    book = open_book(given, ["quotes"], output)
    from ..desk import jobs

    emit_rows(book, jobs.vols(book, cluster), output, strict or given.is_single_contract)
