"""From what a user passes to a checked request, before any work is done."""
