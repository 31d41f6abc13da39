"""What a type checker makes of the operations, in a user's program."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import codedinv
import codedinv_tasks

STUBS = {
    "pandas": """
from typing import Any
class Series:
    iloc: Any
    def dropna(self) -> Series: ...
    def to_frame(self) -> DataFrame: ...
    def __getattr__(self, name: str) -> Any: ...
class DataFrame:
    iloc: Any
    def dropna(self) -> DataFrame: ...
    def __getattr__(self, name: str) -> Series: ...
""",
    "xarray": """
from typing import Any
class DataArray:
    def assign_coords(self, coords: Any = None) -> DataArray: ...
    def dropna(self, dim: str) -> DataArray: ...
    def __getattr__(self, name: str) -> Any: ...
""",
}
"""The parts of these libraries' types that matter, with the catch-all attributes that they have."""

ARRAYS = """
from typing import Any, assert_type
import numpy as np
from numpy.typing import NDArray
import codedinv

def arrays(client: codedinv.Client, a: NDArray[np.float64]) -> None:
    assert_type(ON.inv(a, rows=[0], tol=1e-8), NDArray[Any])
    assert_type(ON.pinv([[1, 2]], rtol=0.1), NDArray[Any])
    assert_type(ON.solve(a, a), NDArray[Any])
    assert_type(ON.lstsq(A=np.eye(2), B=[1, 2]), NDArray[Any])
    assert_type(ON.inv_diagonal(a), NDArray[Any])
    assert_type(ON.pinv_diagonal(a), NDArray[Any])
    assert_type(codedinv.inv(a, workers=0), NDArray[Any])
    assert_type(ON.inv(a, sparse=False), NDArray[Any])
    assert_type(ON.inv_entries(a, ([0], [1])), NDArray[Any])
    assert_type(ON.slogdet(a).logabsdet, np.float64)
    ON.inv(a, tolerance=1)  # type: ignore[call-overload]
    ON.solve(a, a, rows=[0])  # type: ignore[call-overload]
"""

LABELLED = """
from pandas import DataFrame, Series
from xarray import DataArray

def labelled(
    client: codedinv.Client, a: NDArray[np.float64], f: DataFrame, s: Series, x: DataArray
) -> None:
    assert_type(ON.inv(f, columns=["a"]), DataFrame)
    assert_type(ON.pinv(f), DataFrame)
    assert_type(ON.inv_diagonal(f), Series)
    assert_type(ON.pinv_diagonal(f), Series)
    assert_type(ON.pinv_entries(f, (["a"], ["b"])), Series)
    assert_type(ON.solve(f, s), Series)
    assert_type(ON.solve(a, f), DataFrame)
    assert_type(ON.lstsq(f, f), DataFrame)
    assert_type(ON.lstsq(f, a), DataFrame | Series)
    assert_type(ON.inv(x), DataArray)
    assert_type(ON.solve(x, x), DataArray)
    assert_type(ON.lstsq(a, x), DataArray)
    assert_type(ON.pinv_diagonal(x), DataArray)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Shared, so that the second run finds NumPy in mypy's cache."""
    return tmp_path_factory.mktemp("types")


@pytest.mark.parametrize("stubs", [False, True], ids=["without stubs", "with stubs"])
def test_the_result_has_the_type_of_the_arguments(stubs, folder):
    pytest.importorskip("mypy")
    program = ARRAYS + LABELLED if stubs else ARRAYS
    for caller in ("codedinv", "client"):
        (folder / f"on_{caller}.py").write_text(program.replace("ON.", f"{caller}."))
    skipped = ["celery.*", "kombu.*", "numba.*", "redis.*", "rich.*", "scipy.*", "matplotlib.*"]
    for name, stub in STUBS.items():
        if stubs:
            (folder / f"{name}.pyi").write_text(stub)
        else:
            skipped.append(name)
    (folder / "mypy.ini").write_text(
        "[mypy]\nstrict = True\nfollow_imports = silent\nignore_missing_imports = True\n"
        f"[mypy-{','.join(skipped)}]\nfollow_imports = skip\nfollow_imports_for_stubs = True\n"
    )
    sources = [str(Path(package.__file__).parents[1]) for package in (codedinv, codedinv_tasks)]
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", "on_codedinv.py", "on_client.py"],
        cwd=folder,
        env={**os.environ, "MYPYPATH": os.pathsep.join(sources), "PYTHONPATH": ""},
        capture_output=True,
        text=True,
    )
    assert checked.returncode == 0, checked.stdout + checked.stderr
