"""A job's timeline: what each worker did when, and its drawing."""

import importlib.util
import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from codedinv import files
from codedinv._extras import how_to_install
from codedinv_tasks._errors import InputError
from codedinv_tasks._machine import size_text
from codedinv_tasks.store.usage import Usage

_FORMATS = (".png", ".svg", ".pdf")
_BLOCK_COLOURS = ("#4477aa", "#44aa99", "#ddaa33", "#aa4499", "#66ccee", "#999933")
_ALARM = "#cc3311"
_STYLES: dict[str, dict[str, Any]] = {
    "prepare": {"label": "preparing", "facecolor": "#cccccc", "edgecolor": "white"},
    "factorise": {
        "label": "distributed factorisation",
        "facecolor": "#888888",
        "edgecolor": "white",
    },
    "panel": {"label": "panel (colour: block)", "facecolor": "#4477aa", "edgecolor": "white"},
    "spare": {"label": "copy not needed", "facecolor": "white", "edgecolor": "#888888"},
    "unfinished": {
        "label": "unfinished",
        "facecolor": "white",
        "edgecolor": _ALARM,
        "hatch": "///",
    },
}
_ACTIVITY_COLOURS = {"computing": "#225555", "reading": "#ee7733", "waiting": "#e5dcc3"}


SpanKind = Literal["prepare", "factorise", "panel", "spare", "unfinished"]


@dataclass(frozen=True)
class Span:
    """A stretch of one worker's time, in seconds from the start of the job.

    Attributes
    ----------
    kind : str
        ``"prepare"``; ``"factorise"`` for a share of a factorisation, up to a step of its own or to
        the end; ``"panel"`` for a panel that went into the result; ``"spare"`` for a copy that was
        not needed; ``"unfinished"`` for work that was still open at the end.
    start, end : float
    block : int or None
        None for work from before a resume.
    columns : int
    """

    kind: SpanKind
    start: float
    end: float
    block: int | None
    columns: int


@dataclass(frozen=True)
class WorkerReport:
    """What one worker did.

    Attributes
    ----------
    name : str
    block, residue_class : int or None
        Its place in the code. None if it joined later.
    columns : int
        How many columns of the result it supplied.
    solving_seconds : float
        Its time spent solving and checking the panels that were collected, without sending them.
    straggled : bool
        Whether it was lost, still held overdue work at the end, or was overdue for a quarter of
        the job. Work is overdue once it has taken four times as long as usual.
    spans : tuple of Span
    usage : Usage or None
        Its time and its bytes, up to its last step or panel. None for a job in one process, and
        for a worker of release 0.1.0.
    """

    name: str
    block: int | None
    residue_class: int | None
    columns: int
    solving_seconds: float
    straggled: bool
    spans: tuple[Span, ...]
    usage: Usage | None = None


def check(path: str | os.PathLike[str] | None) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(f"A timeline needs matplotlib. {how_to_install('plot')}")
    if path is not None and Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot draw to {path}. End its name in {', '.join(_FORMATS)}.")


def draw(
    workers: Sequence[WorkerReport],
    title: str,
    residue_class: int | None,
    seconds: float,
    path: str | os.PathLike[str] | None,
    remark: str | None,
) -> Any:
    check(path)
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    class Timeline(Figure):
        def _repr_png_(self) -> bytes:
            """Show in a notebook, also one that has not imported pyplot."""
            self.savefig(picture := io.BytesIO(), format="png")
            return picture.getvalue()

    workers = sorted(workers, key=lambda w: (w.block is None, w.block, w.residue_class))
    widths = (3, 1) if any(worker.usage for worker in workers) else (3,)
    size = 3 * sum(widths), min(30, 1.8 + 0.4 * len(workers))
    figure = Timeline(figsize=size, dpi=120, layout="constrained")
    axes, *beside = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    kinds = set()
    for row, worker in enumerate(workers):
        for kind, block in dict.fromkeys((span.kind, span.block) for span in worker.spans):
            spans = [span for span in worker.spans if (span.kind, span.block) == (kind, block)]
            style: dict[str, Any] = {**_STYLES[kind], "linewidth": 0.6}
            if kind == "panel" and block is not None:
                style["facecolor"] = _BLOCK_COLOURS[block % len(_BLOCK_COLOURS)]
            axes.broken_barh([(s.start, s.end - s.start) for s in spans], (row - 0.3, 0.6), **style)
            kinds.add(kind)
    names = [worker.name + ("\nstraggler" if worker.straggled else "") for worker in workers]
    axes.set_yticks(range(len(workers)), names, parse_math=False)
    for label, worker in zip(axes.get_yticklabels(), workers, strict=True):
        label.set_color(_ALARM if worker.straggled else "black")
    source = "mixed classes" if residue_class is None else f"class {residue_class}"
    axes.axvline(seconds, color="black", linestyle="--")
    axes.set_title(f"decoded at {seconds:.2f} s from {source}", loc="right", fontsize=10)
    axes.set_title(title, loc="left", fontsize=10)
    earliest = min((span.start for worker in workers for span in worker.spans), default=0.0)
    axes.set_xlim(min(0.0, earliest), seconds * 1.01)
    axes.set_ylim(len(workers) - 0.5, -0.5)
    axes.set_xlabel("seconds")
    axes.spines[["top", "right"]].set_visible(False)
    handles = [Patch(**style) for kind, style in _STYLES.items() if kind in kinds]
    if earliest > 0.05 * seconds:
        handles.insert(0, axes.axvspan(0, earliest, color="#f3f0e7", label="start-up and upload"))
    handles += _draw_usage(beside[0], workers) if beside else []
    figure.legend(handles=handles, loc="outside lower center", ncols=8, frameon=False, fontsize=9)
    if remark:
        figure.suptitle(remark, fontsize=9, color=_ALARM, wrap=True)
    if path is not None:
        with files.atomic_path(Path(path)) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:].lower())
    return figure


def _draw_usage(axes: Any, workers: Sequence[WorkerReport]) -> list[Any]:
    """Draw a bar of each worker's time, with its bytes beside it. Return the legend's entries."""
    usages, rows = [worker.usage or Usage() for worker in workers], range(len(workers))
    ends, handles = [0.0] * len(workers), []
    for activity, colour in _ACTIVITY_COLOURS.items():
        seconds = [getattr(usage, activity) for usage in usages]
        handles.append(axes.barh(rows, seconds, 0.6, ends, color=colour, label=activity))
        ends = [end + more for end, more in zip(ends, seconds, strict=True)]
    axes.set_yticks(rows, [_bytes_moved(usage) for usage in usages], fontsize=7)
    axes.tick_params(left=False, labelleft=False, labelright=True)
    axes.set(xlabel="seconds in all", ylim=(len(workers) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)
    return handles


def _bytes_moved(usage: Usage) -> str:
    routes = (
        ("store", usage.from_store, usage.to_store),
        ("caches", usage.from_caches, usage.to_caches),
    )
    return "\n".join(
        f"{place}: read {size_text(read)}, wrote {size_text(written)}"
        for place, read, written in routes
        if read or written
    )
