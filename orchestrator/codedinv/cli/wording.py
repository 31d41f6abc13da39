"""Messages name Python's keywords and functions. Here they get the flags and commands instead.

It is done on the text, since that is all that comes from a worker.
"""

import re
from collections.abc import Collection

import click

_PYTHON_ONLY = {
    "Leave out= out and save it with scipy.sparse.save_npz, or give": "Give",
    "data_url=, or ": "",
    ", as A[A.index] does": "",
    " For a list of entries, give a tuple: (rows, columns).": "",
    "Give B.loc[A.index] to match rows by label, or B.to_numpy() to match them by position.": (
        "Put the rows of both files in one order."
    ),
    "more with --memory": "more with CODEDINV_MEMORY or `codedinv worker --memory`",
}
_FOR_INVERSES = (
    ", ask for part of it with columns= or rows=, or use inv_diagonal or pinv_diagonal",
    ", or ask for part of it with columns=, rows= or the diagonal",
)
_COMMANDS = {
    "inv_diagonal": "diagonal",
    "pinv_diagonal": "diagonal --pinv",
    "inv_entries": "entries",
    "pinv_entries": "entries --pinv",
}
_KEYWORDS = (
    "columns|dtype|max_iterations|null_space|out|pseudo|rank|rows|rtol|scale|scheme|solver|sparse|"
    "stop|stragglers|timeout|tol|workers"
)
_NAME = re.compile(
    rf"""(?<!\S)(?:
        (?P<quoted>'[^']*'|"[^"]*")
      | (?P<keyword>{_KEYWORDS})=(?P<value>'[^']*'|True|[\d.e+-]*\d)?
      | `(?P<marked>{_KEYWORDS})`
      | (?P<bare>max_iterations|r?tol|^(?:{_KEYWORDS})(?=\ is\ ))
      | (?P<function>{"|".join(_COMMANDS)})
      | client\.job\('\w+'\)\ or\ (?P<resume>`[^`]*`)
    )(?=[.,:;]?(?:\s|$))""",
    re.VERBOSE,
)
"""Each is a whole word, so that labels and paths are left as they are."""
_CLUSTER_FLAGS = {"url": "--url", "data_url": "--data-url", "stragglers": "--stragglers"}
"""These cannot go with ``--workers 0``."""


def reworded(message: str) -> str:
    """Put a message in the terms of the command that is running."""
    context = click.get_current_context(silent=True)
    given = context.params if context else {}
    for phrase, replacement in _PYTHON_ONLY.items():
        message = message.replace(phrase, replacement)
    for phrase in () if "columns" in given else _FOR_INVERSES:
        message = message.replace(phrase, "")
    in_the_way = [flag for name, flag in _CLUSTER_FLAGS.items() if given.get(name)]
    return _NAME.sub(lambda found: _spelled(found, in_the_way), message)


def _spelled(found: re.Match[str], in_the_way: Collection[str]) -> str:
    if found["function"]:
        return f"`codedinv {_COMMANDS[found['function']]}`"
    if not (name := found["keyword"] or found["marked"] or found["bare"]):
        return found["quoted"] or found["resume"]
    flag = f"--{name.replace('_', '-')}"
    if found["value"] in (None, "True"):
        return flag
    flag += " " + found["value"].strip("'")
    is_advice = found.start() > 0
    if flag == "--workers 0" and is_advice and in_the_way:
        return f"{flag} in place of {' and '.join(in_the_way)}"
    return flag
