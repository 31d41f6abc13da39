"""The collector's decisions: events in, actions out, with no clock and no I/O of its own."""

from codedinv._collector.base import Collector
from codedinv._collector.paper import PaperCollector
from codedinv._collector.shared import SharedCollector

SCHEMES: dict[str, type[Collector]] = {"shared": SharedCollector, "paper": PaperCollector}
