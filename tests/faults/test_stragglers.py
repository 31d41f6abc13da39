"""The paper's promise: any s workers may stay stopped or die, under either scheme."""

import pytest

import codedinv
from rig import assert_inverse, banded, wait_until

A = banded(240)


@pytest.mark.parametrize("moment", ["before", "during"])
@pytest.mark.parametrize("scheme", ["shared", "paper"])
@pytest.mark.parametrize("harm", ["freeze", "kill"])
@pytest.mark.parametrize(("workers", "stragglers"), [(4, 1), (6, 2)])
def test_s_stragglers_do_not_matter(rig, client, workers, stragglers, scheme, harm, moment):
    names = rig.resize(workers)
    # Under the paper's scheme these are of different classes, which leaves exactly one.
    victims = [names[0], names[2]][:stragglers]
    rig.order({name: {"pace": 10} for name in victims}, pace=0.004)
    for name in victims if moment == "before" else ():
        getattr(rig, harm)(name)
    job = client.submit("inv", A, solver="paced", scheme=scheme, stragglers=stragglers)
    for name in victims if moment == "during" else ():
        wait_until(lambda name=name: rig.solved(name) or job.done())
        getattr(rig, harm)(name)

    assert_inverse(A, job.result(timeout=60))
    report = job.report
    assert (report.scheme, report.stragglers) == (scheme, stragglers)
    assert sum(worker.columns for worker in report.workers) == 240
    assert all(w.columns == 0 for w in report.workers if w.name.split("@")[0] in victims)
    if scheme == "paper":
        suppliers = [worker for worker in report.workers if worker.columns]
        assert {worker.residue_class for worker in suppliers} == {report.residue_class}


def test_the_paper_scheme_names_the_lost_when_no_class_is_left(rig, client):
    first, third, second, fourth = rig.resize(4)  # The first and second have block 0.
    rig.order({first: {"hold_from": 0}, second: {"hold_from": 0}})
    job = client.submit("inv", A, solver="paced", scheme="paper")
    wait_until(lambda: rig.solved(first) and rig.solved(second))
    wait_until(lambda: len(rig.solved(third) + rig.solved(fourth)) == 240)
    wait_until(lambda: job._runner.progress.done == 120)
    rig.freeze(first)
    rig.freeze(second)
    with pytest.raises(codedinv.ClusterError, match=f"No residue class.*{first}@.*{second}@"):
        job.result(timeout=60)

    rig.forget_solved()
    assert_inverse(A, client.job(job.id).result(timeout=60))
    assert max(rig.solved()) < 120, "block 1 had been delivered"
