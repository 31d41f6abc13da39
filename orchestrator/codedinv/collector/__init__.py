"""The collector's decisions: events in, actions out, with no clock and no I/O of its own."""

from codedinv.collector.base import Collector
from codedinv.collector.helper_scheduling import SharedCollector
from codedinv.collector.paper_scheme import PaperCollector

SCHEMES: dict[str, type[Collector]] = {"shared": SharedCollector, "paper": PaperCollector}
