"""Matrix files: read them as people save them, and write them whole or not at all."""

from codedinv.files._atomic import atomic_path
from codedinv.files._options import ReadOptions
from codedinv.files._pairs import check_keys
from codedinv.files._reading import describe, read_matrix
from codedinv.files._writing import check_output, write_csv, write_matrix

__all__ = [
    "ReadOptions",
    "atomic_path",
    "check_keys",
    "check_output",
    "describe",
    "read_matrix",
    "write_csv",
    "write_matrix",
]
