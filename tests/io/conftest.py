import pytest

from pystanpfa.errors import InputError
from pystanpfa.io.loader import load_quietly

FOUR_TIPS = "((A:1,B:1):1,(C:1.5,D:1.5):0.5);"


@pytest.fixture
def write(tmp_path):
    def write(content, name="file.txt"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(write):
    """Load a table and a tree that are given as text or bytes."""

    def read(table, tree=FOUR_TIPS, **options):
        table = write(table, "traits.csv") if isinstance(table, str | bytes) else table
        tree = write(tree, "tree.nwk") if isinstance(tree, str | bytes) else tree
        return load_quietly(table, tree, **options)

    return read


@pytest.fixture
def refusal(read):
    """The message with which `read` refuses."""

    def refusal(*files, **options):
        with pytest.raises(InputError) as caught:
            read(*files, **options)
        return str(caught.value)

    return refusal
