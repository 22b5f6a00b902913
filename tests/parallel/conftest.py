import pytest
from thin_slab import Hold, write_thin_slab


@pytest.fixture
def slab(tmp_path):
    return write_thin_slab(tmp_path)


@pytest.fixture
def hold(tmp_path, monkeypatch):
    return Hold.install(tmp_path, monkeypatch)
