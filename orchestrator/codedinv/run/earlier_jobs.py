"""Recognising, in a partial file, an earlier run of the same request."""

from dataclasses import replace

from codedinv.request.request import Request
from codedinv.result.file_sink import partial_jobs
from codedinv.run import distributed_planning
from codedinv_tasks._errors import InputError, JobCancelled
from codedinv_tasks.solvers.interface import Matrix
from codedinv_tasks.store import codec, jobs
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.matrices import Upload
from codedinv_tasks.store.records import JobSpec, MatrixHeader


def find(store: Store, request: Request) -> tuple[JobSpec, list[Upload]] | None:
    """Return a job that began this request's file from the same entries and options.

    Its output path and data store are replaced by the present ones. The uploads of its inputs come
    with it.
    """
    out, given = request.options.out, _inputs(request)
    for job_id in partial_jobs(out) if out else ():
        try:
            spec, _ = jobs.load(store, job_id)
        except (InputError, JobCancelled, codec.FormatError):
            continue
        # A distributed pseudoinverse may have been cut into rows, where the request has columns.
        turned = spec.shared and spec.work.transposed != request.work.transposed
        work = (distributed_planning.turned(request) if turned else request).work
        asked = request.operation, work, request.options.scheme, request.axes.vector
        if (spec.operation, spec.work, spec.scheme, spec.vector) != asked:
            continue
        if [header.shape for header in spec.inputs] != [matrix.shape for matrix in given]:
            continue
        uploads = [_cut_as(*pair, store) for pair in zip(spec.inputs, given, strict=True)]
        pairs = list(zip(spec.inputs, uploads, strict=True))
        if all(new.equals(old) for old, new in pairs):
            # The factors are filed under the old digests, even if their folder has moved since.
            if store.data.is_at(spec.data_url, spec.data_marks):
                for old, new in pairs:
                    new.header = old
            stragglers = request.options.stragglers
            return replace(
                spec,
                matrix=uploads[0].header,
                rhs=uploads[1].header if spec.rhs else None,
                stragglers=spec.stragglers if stragglers is None else stragglers,
                out=str(out),
                data_url=store.data.url,
                data_marks=store.data.marks(),
            ), uploads
    return None


def content_id(request: Request, edges: tuple[int, ...]) -> str:
    """Derive a job ID from all that decides a result's panels, where no Redis keeps the job."""
    headers = (codec.encode(Upload(matrix).header) for matrix in _inputs(request))
    description = (
        request.operation,
        request.axes.vector,
        edges,
        codec.encode(request.work),
        *headers,
    )
    return codec.checksum(repr(description).encode()).hex()[:12]


def _inputs(request: Request) -> list[Matrix]:
    return [request.matrix] if request.rhs is None else [request.matrix, request.rhs]


def _cut_as(header: MatrixHeader, matrix: Matrix, store: Store) -> Upload:
    layout = None if header.layout == "csc" else header.layout
    return Upload(matrix, layout=layout, group=header.group, data_url=store.data.url)
