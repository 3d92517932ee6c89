import pytest

from jaxinc import datasets


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a file, and returns its path."""

    def written(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return written


@pytest.fixture
def miners():
    """The coal miners, with a column of decimals."""
    frame = datasets.coal_miners()
    return frame.assign(share=(frame.cases / frame.n).round(4))


@pytest.fixture
def is_miners(miners):
    """Asserts that a table gives the numbers of `miners`."""

    def check(table):
        bands = table.bands("age")
        assert bands.lower.tolist() == list(range(20, 65, 5))
        assert bands.upper.tolist() == list(range(25, 70, 5))
        for role in ("cases", "n", "share"):
            assert table.numbers(role).tolist() == miners[role].tolist()

    return check
