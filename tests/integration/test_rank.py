"""What the user learns about the rank, from a cluster and from this process."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.exceptions import RankWarning

import codedinv
from codedinv.cli import main
from codedinv.result.file_sink import FileSink
from codedinv.result.findings import Findings
from codedinv.run.history import History
from codedinv.run.panel_fetcher import PanelFetcher
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.interface import Settings
from codedinv_tasks.store.records import JobSpec, Receipt
from engine_cases import distance, with_singular_values
from least_squares_models import fixed_effects, rounded, weighted_tree
from model_matrices import gaussian

GAPLESS = with_singular_values((40, 40), np.geomspace(1, 1e-20, 40))


@pytest.mark.parametrize("operation", ["pinv", "lstsq", "pinv_diagonal"])
def test_a_cut_without_a_gap_warns_once_at_the_callers_line(api, operation):
    arguments = (GAPLESS, np.ones(40)) if operation == "lstsq" else (GAPLESS,)
    with pytest.warns(RankWarning, match="no gap.*rtol") as caught:
        getattr(api, operation)(*arguments)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error", category=RankWarning):
        getattr(api, operation)(*arguments, rtol=1e-8)


def test_the_command_line_warns_too(tmp_path):
    np.save(tmp_path / "a.npy", GAPLESS)
    words = ["pinv", tmp_path / "a.npy", "-o", tmp_path / "x.npy", "--workers", 0]
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0
    assert "Warning: The rank was cut" in result.stderr
    assert "--rtol" in result.stderr


def test_a_rounded_covariance_warns_and_takes_a_rank(api):
    factor = gaussian((150, 149))
    exact = factor @ factor.T
    with pytest.warns(RankWarning, match="To drop it, pass rank=149"):
        api.pinv(rounded(exact, 10))
    with warnings.catch_warnings(action="error", category=RankWarning):
        found = api.pinv_diagonal(rounded(exact, 10), rank=149)
    np.testing.assert_allclose(found, np.diag(np.linalg.pinv(exact, rtol=1e-12)), rtol=1e-4)


def test_the_command_line_names_the_rank_and_takes_it(tmp_path):
    factor = gaussian((30, 28))
    np.savetxt(tmp_path / "a.csv", factor @ factor.T, "%.9g", ",")
    words = ["pinv", str(tmp_path / "a.csv"), "-o", str(tmp_path / "x.npy"), "--workers", "0"]
    assert "pass --rank 28." in CliRunner().invoke(main, words).stderr
    assert "Warning" not in CliRunner().invoke(main, [*words, "--rank", "28"]).stderr
    half = np.linalg.pinv(factor)
    assert distance(np.load(tmp_path / "x.npy"), half.T @ half) < 1e-5


@pytest.mark.parametrize(
    ("operation", "options", "message"),
    [
        ("pinv", {"rank": 0}, "whole number"),
        ("pinv", {"rank": 1.5}, "whole number"),
        ("pinv", {"rank": 2}, "only 1 singular value"),
        ("pinv", {"rank": 4}, "too high"),
        ("pinv", {"rank": 1, "rtol": 0.1}, "Give one"),
        ("pinv", {"rank": 1, "solver": "lsmr"}, "knows no rank"),
        ("inv", {"rank": 1}, "Use pinv"),
    ],
)
def test_a_rank_that_cannot_be_had_is_refused(operation, options, message):
    with pytest.raises(codedinv.InputError, match=message):
        getattr(codedinv, operation)(np.ones((3, 3)), workers=0, **options)


@pytest.mark.parametrize(
    ("kind", "options", "features"),
    [
        ("columns", {"rank": 2}, {"rank"}),
        ("columns", {"null_space": b""}, {"null-space"}),
        ("slogdet", {}, {"slogdet", "pseudo-slogdet"}),
    ],
)
def test_older_workers_are_left_out(kind, options, features):
    work = Work(Settings(pseudo=True, **options), 3, 5, False, kind=kind)
    header = SimpleNamespace(group=0)
    spec = JobSpec("j", "pinv", work, header, None, (0, 3), "shared", 0, False, False, None)
    assert set(spec.needs) == set(work.needs) == features


def test_edge_resistances_by_every_operation(api, tmp_path):
    matrix, i, j, weights = weighted_tree(1000, 4)
    heaviest = weights.argmax()
    ends = [i[heaviest], j[heaviest]]
    corner = api.pinv(matrix, rows=ends, columns=ends)
    assert np.trace(corner) - 2 * corner[0, 1] == pytest.approx(1 / weights.max(), rel=1e-6)
    for found in (
        api.pinv(matrix),
        api.pinv(matrix, out=tmp_path / "x.npy"),
        api.pinv(matrix.toarray()),
        api.pinv_entries(matrix),
    ):
        resistances = found[i, i] + found[j, j] - 2 * found[i, j]
        np.testing.assert_allclose(resistances, 1 / weights, rtol=1e-6)


def test_fixed_effects_beside_a_large_unit_and_half_precision(api):
    design, response, _ = fixed_effects(1000, 1e10)
    half = gaussian((200, 200)).astype(np.float16)
    with warnings.catch_warnings(action="error", category=RankWarning):
        assert api.lstsq(design, response)[-1] == pytest.approx(2, rel=1e-10)
        assert distance(api.pinv(half), np.linalg.inv(half.astype(float))) < 1e-11


def test_panels_that_one_worker_iterates_and_another_factorises_are_joined():
    findings = Findings(Work(Settings(pseudo=True), 3, 5, False))

    def deliver(panel, rank, **flags):
        receipt = Receipt(
            panel, "a", (), 1, None, "w", "w", "lsmr", 0.0, 0, rank, 0.0, 0.0, **flags
        )
        findings.add(receipt)

    deliver(0, None, any_rank=True)
    deliver(1, 4)
    assert findings.rank == 4
    with pytest.raises(codedinv.NotConvergedError, match="iterated"):
        deliver(2, None)


def test_a_resume_without_receipts_keeps_the_rank_and_its_warning(tmp_path):
    work = Work(Settings(pseudo=True), 1, 5, False)
    spec = JobSpec("j", "lstsq", work, None, None, (0, 1), "shared", 0, False, False, None)
    record = SimpleNamespace(chunks=lambda _: [(0, np.ones((1, 5)))], take=lambda *_: None)
    receipt = Receipt(0, "a", (), 1, None, "w", "w", "direct", 0.0, 0, 4, 0.0, 0.0, warning="Gap?")
    for receipts in ([receipt], []):
        sink, history = FileSink(work, (5,), (0, 1), tmp_path / "x.npy", "j"), History(spec)
        PanelFetcher(None, record, spec, sink, history).catch_up(receipts)
        sink.abandon(keep=True)
    report = history.report(SimpleNamespace(residue_class=0), sink.findings, (5,), 1.0)
    assert (report.rank, report.warning) == (4, "Gap?")


def test_parts_of_a_square_matrix_at_a_given_rank_agree_with_the_whole():
    matrix, options = gaussian((6, 6)) * np.geomspace(1, 1e3, 6), {"rank": 3, "workers": 0}
    whole = codedinv.pinv(matrix, **options)
    np.testing.assert_allclose(codedinv.pinv(matrix, rows=[1], **options), whole[[1]])
    entries = codedinv.pinv_entries(matrix, ([1] * 6, range(6)), **options)
    np.testing.assert_allclose(entries, whole[1])
    operator = codedinv.factor(matrix, pseudo=True, **options).operator()
    with pytest.raises(codedinv.InputError, match="adjoint"):
        operator.rmatvec(np.ones(6))
