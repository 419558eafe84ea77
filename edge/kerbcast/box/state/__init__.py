"""What survives a restart: each series' journal and snapshot, the outbox, and marks for ``seq``."""
