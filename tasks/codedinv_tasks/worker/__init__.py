"""A worker: its main process with the heartbeat, and the tasks that its solving process runs."""
