import pytest

from jaxopt_price.books.settings import Settings
from jaxopt_price.desk.opening import open_book


@pytest.fixture
def file(tmp_path):
    """Save text or bytes, and give the path."""

    def save(content, name="book.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(file):
    """The contracts of a book, given as text, bytes, a path or a frame."""

    def contracts(source, needs=("vol",), **settings):
        source = file(source) if isinstance(source, str | bytes) else source
        return open_book(source, Settings(**settings), needs).contracts()

    return contracts
