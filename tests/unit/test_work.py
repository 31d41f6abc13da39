"""Panels of one pseudoinverse must agree on its rank."""

import pytest

from codedinv import NotConvergedError
from codedinv_tasks._work import Work, require_one_rank
from codedinv_tasks.solvers.interface import Settings


@pytest.mark.parametrize(
    ("first", "later", "remedy"), [(5, 4, "rtol"), (5, None, "direct"), (None, 5, "direct")]
)
def test_ranks_may_differ_only_where_there_is_no_cutoff(first, later, remedy):
    require_one_rank(Work(Settings(), 5, 5, False), first, later)
    pseudo = Work(Settings(pseudo=True), 5, 5, False)
    require_one_rank(pseudo, first, first)
    with pytest.raises(NotConvergedError, match=remedy):
        require_one_rank(pseudo, first, later)
