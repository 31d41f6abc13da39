import pytest

from codedinv.files import ReadOptions, read_matrix


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """One folder for all, since Hypothesis does not renew fixtures between examples."""
    return tmp_path_factory.mktemp("files")


@pytest.fixture(scope="session")
def read(folder):
    """Save text or bytes under a name, and read the file."""

    def save_and_read(content, name="a.csv", **options):
        path = folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_matrix(path, ReadOptions(**options))

    return save_and_read
