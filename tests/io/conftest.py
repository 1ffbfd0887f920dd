import pytest

from sbgpu.io import read_graph


@pytest.fixture
def save(tmp_path):
    def save(content, name="input"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    return lambda content, name="input", **options: read_graph(save(content, name), **options)
