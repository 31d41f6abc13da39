"""The collector's decisions: events in, actions out, with no clock and no I/O of its own."""

from codedinv.collector.base import Collector
from codedinv.collector.paper_scheme import PaperSchemeCollector
from codedinv.collector.shared_scheme import SharedSchemeCollector

SCHEMES: dict[str, type[Collector]] = {
    "shared": SharedSchemeCollector,
    "paper": PaperSchemeCollector,
}
