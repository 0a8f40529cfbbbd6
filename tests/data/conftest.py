import textwrap

import pytest

import jaxbeta as jb


@pytest.fixture
def read_text(tmp_path):
    """Read text or bytes as a file."""

    def read(content, name="rates.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else textwrap.dedent(content).lstrip("\n").encode())
        return jb.read(path, **options)

    return read
