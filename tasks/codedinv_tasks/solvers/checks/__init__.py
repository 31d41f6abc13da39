"""The tests against the matrix itself that every answer must pass."""
