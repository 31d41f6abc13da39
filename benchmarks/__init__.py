"""Run each from the top of the checkout, as ``python -m benchmarks.NAME``."""

import sys
from pathlib import Path

# Some benchmarks use the tests' helper modules, which import each other by their bare names.
sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
