"""Where the panels of a result go: an array or a file."""
