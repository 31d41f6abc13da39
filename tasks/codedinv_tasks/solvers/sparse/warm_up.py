"""Load the kernels ahead of the first job."""

import numpy as np


def warm_up() -> None:
    """Load what real matrices need, and the sweeps for complex ones. Any thread may call this.

    A kernel that solvers ask about comes after those that it is used with.
    """
    from codedinv_tasks.solvers.sparse import strips, sweeps
    from codedinv_tasks.solvers.sparse.supernodal import (
        elimination,
        elimination_tree,
        lu,
        selected_inverse,
        substitution,
        supernodes,
    )

    solving = strips.read_strip, strips.write_strip, sweeps.forward, sweeps.backward
    for kernel in (
        sweeps.find_groups,
        *solving,
        elimination_tree.find_parents,
        elimination_tree.postorder,
        elimination_tree.count_columns,
        supernodes.amalgamate,
        supernodes.list_rows,
        supernodes.find_entries,
        substitution.substitute,
        substitution.substitute_vector,
        selected_inverse.invert,
        lu.find_rivals,
        elimination.list_updates,
        elimination.eliminate,
    ):
        kernel.load()
    for kernel in solving:
        kernel.load(np.dtype(np.complex128))
