"""Load the kernels ahead of the first job."""

import numpy as np


def warm_up() -> None:
    """Load what real matrices need, and the solves for complex ones. Any thread may call this.

    Solvers ask `compilation.is_loaded` about `backward` and `eliminate`, and take the answer for
    all that those are used with. So each of the two comes last in its group.
    """
    from codedinv_tasks.solvers.sparse import strips, substitution
    from codedinv_tasks.solvers.sparse.supernodal import (
        cholesky,
        elimination_tree,
        lu,
        selected_inverse,
        supernodes,
    )

    solving = strips.read_strip, strips.write_strip, substitution.forward, substitution.backward
    for kernel in (
        *solving,
        elimination_tree.find_parents,
        elimination_tree.postorder,
        elimination_tree.count_columns,
        supernodes.amalgamate,
        supernodes.list_rows,
        supernodes.list_updates,
        supernodes.find_entries,
        selected_inverse.invert,
        lu.eliminate_with_pivoting,
        lu.copy_factors,
        cholesky.eliminate,
    ):
        kernel.load()
    for kernel in solving:
        kernel.load(np.dtype(np.complex128))
