"""Matrix files: read them as people save them, and write them whole or not at all."""

from codedinv.files.atomic import atomic_path
from codedinv.files.cell_range import CellRange
from codedinv.files.options import ReadOptions
from codedinv.files.pairs import check_keys
from codedinv.files.reading import describe, read_matrix
from codedinv.files.writing import check_output, keeps_labels, keeps_sparse, write_csv, write_matrix

__all__ = [
    "CellRange",
    "ReadOptions",
    "atomic_path",
    "check_keys",
    "check_output",
    "describe",
    "keeps_labels",
    "keeps_sparse",
    "read_matrix",
    "write_csv",
    "write_matrix",
]
