"""What to tell a user who lacks an optional package."""


def how_to_install(extra: str) -> str:
    return f'Run `pip install ".[{extra}]"` in a clone of codedinv.'
