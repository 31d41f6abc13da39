"""Carrying a job out: on a cluster, round by round, or in this process."""
