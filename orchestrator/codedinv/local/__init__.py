"""A cluster on this machine, and the processes that make it up."""
