"""A job computed in this process: Algorithm 1 or 2 on one server."""

from contextlib import nullcontext
from dataclasses import replace
from itertools import pairwise

import numpy as np

from codedinv.report.progress import Progress
from codedinv.report.report import Report
from codedinv.report.timeline import Span, WorkerReport
from codedinv.request.options import choose
from codedinv.request.request import Request
from codedinv.result.file_sink import OutputError
from codedinv.result.sinks import MemorySink, open_sink
from codedinv.run import earlier_jobs, known_determinants, panel_sizes, safe_exit
from codedinv.run.clock import Clock
from codedinv.run.kept_factors import KeptFactors
from codedinv_tasks import _machine, _work
from codedinv_tasks._errors import ClusterError, InputError, JobTimeout
from codedinv_tasks.solvers import registry
from codedinv_tasks.solvers.analysis import costs
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import keys


class InProcess:
    def __init__(self, request: Request, clock: Clock, kept: KeptFactors | None = None) -> None:
        """With `clock.keeps_work`, it resumes the same request's partial file, and leaves one."""
        work, resumable = request.work, clock.keeps_work
        if work.settings.solver not in registry.BUILT_IN:
            choose("solver", work.settings.solver, registry.names())
        self.axes = request.axes
        self.clock = clock
        self._request = request
        self._kept = kept
        self._edges = (0,) if request.is_empty else panel_sizes.cut(request, 1, 0, None)
        self.id = earlier_jobs.content_id(request, self._edges) if resumable else keys.new_id()
        # An inverse that is made in one piece leaves nothing on disk for a long job to resume.
        self._in_one_piece = _is_whole_inverse(request) and not resumable
        self._sink = open_sink(
            work,
            self.axes,
            self._edges,
            request.options.out,
            self.id,
            resumable=resumable,
            in_one_piece=self._in_one_piece,
        )
        whole = self._sink.recover()
        self._missing = {n: span for n, span in enumerate(pairwise(self._edges)) if n not in whole}
        recovered = sum(self._edges[n + 1] - self._edges[n] for n in whole)
        self.progress = Progress(recovered, work.count, unit=work.unit)
        self._spans: list[Span] = []

    @safe_exit.computing()
    def drive(self) -> tuple[Array, Report]:
        with self._kept.lock if self._kept else nullcontext():
            return self._compute()

    def _compute(self) -> tuple[Array, Report]:
        request, found = self._request, self._sink.findings
        columns = request.work.count - self.progress.done
        try:
            self._solve_panels()
            values = self._sink.finish()
        except BaseException as error:
            mendable = isinstance(error, JobTimeout | ClusterError | OutputError | MemoryError)
            self._sink.abandon(keep=self.clock.keeps_work and mendable)
            if isinstance(error, MemoryError):
                raise InputError(f"This process ran out of memory. {error}") from error
            raise
        spans = tuple(self._spans)
        solving = sum(span.end - span.start for span in spans if span.kind == "panel")
        worker = WorkerReport("this process", 0, 0, columns, solving, False, spans)
        return values, Report(
            job=self.id,
            operation=request.operation,
            shape=self.axes.reported_shape(request.work),
            solver="+".join(sorted(found.solvers)) or "direct",
            scheme=request.options.scheme,
            stragglers=0,
            workers=(worker,),
            residue_class=0,
            residual=found.residual,
            iterations=found.iterations,
            rank=found.rank,
            warning=found.warning,
            seconds=self.clock.elapsed(),
            upload_seconds=0.0,
            work_ratio=1.0,
        )

    def explained(self, error: Exception) -> Exception:
        return error

    def clean_up(self) -> None:
        """Nothing was put in Redis."""

    def discard(self) -> None:
        self._sink.abandon(keep=False)

    def _factorised(self, share: float) -> None:
        self.progress = replace(self.progress, factorised=share)

    def _inverted(self, share: float) -> None:
        self.clock.check()
        self._factorised(share)

    def _solve_panels(self) -> None:
        request, work, clock = self._request, self._request.work, self.clock
        if request.is_empty:
            if work.kind == "slogdet":
                self._sink.write(0, np.array([[1, 0]], work.dtype))
            elif work.count and work.height:
                self._sink.write(0, np.zeros((work.count, work.height), work.dtype))
            return
        if known := known_determinants.recall(request):
            self._sink.findings.add(known)
            self._sink.write(0, known.values.T)
            self.progress = Progress(1, 1, unit=work.unit)
            return
        start = clock.elapsed()
        # Factors with an extended pattern serve this job alone.
        held = self._kept.prepared if self._kept and not work.extended_fill else {}
        key = work.transposed, work.settings
        prepared = held[key] = held.get(key) or _work.prepare(
            work,
            request.matrix,
            columns=work.solves or work.count,
            threads=_machine.cores(),
            memory=int(0.8 * _machine.free_memory()),
            checkpoint=clock.check,
            progress=self._factorised,
            rhs=request.rhs,
        )
        self._spans.append(Span("prepare", start, clock.elapsed(), 0, 0))
        rhs = _work.columns_of(work, request.matrix.shape, request.rhs)
        start = clock.elapsed()
        whole = prepared.invert(self._inverted) if self._in_one_piece else None
        whole = whole and _work.finished(work, whole)
        if whole and isinstance(self._sink, MemorySink):
            self._sink.adopt(whole.values.T)
        for number, span in self._missing.items():
            clock.check()
            if whole:
                panel = replace(whole, values=whole.values[:, slice(*span)])
            else:
                panel = _work.solve_panel(work, prepared, rhs, span, clock.check)
            self._sink.findings.add(panel)
            self._sink.write(span[0], panel.values.T)
            self._sink.seal(number, None)
            self._spans.append(Span("panel", start, clock.elapsed(), 0, span[1] - span[0]))
            self.progress = replace(self.progress, done=self.progress.done + span[1] - span[0])
            start = clock.elapsed()
        known_determinants.remember(request, prepared)


def _is_whole_inverse(request: Request) -> bool:
    work, matrix = request.work, request.matrix
    dense = isinstance(matrix, np.ndarray) and len(matrix) == matrix.shape[1] > costs.SMALL_ORDER
    whole = work.kind == "columns" and not (work.units or work.keep)
    return dense and whole and request.operation in ("inv", "pinv")
