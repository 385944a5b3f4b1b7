"""The read-only web front: status page, JSON, metrics and health."""
