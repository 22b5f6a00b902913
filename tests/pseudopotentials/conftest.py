import pytest

from stdask.pseudopotentials.formats import read_pseudopotential


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pseudopotentials")

    def read(text, symbol="Al", name="ion é.dat", encoding="utf-8"):
        (folder / name).write_bytes(text.encode(encoding))
        return read_pseudopotential(folder / name, symbol)

    return read
