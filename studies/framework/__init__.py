"""What all studies share: running, storage and the report."""
