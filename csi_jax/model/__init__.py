"""A fitted model as plain values and pure functions: read-out, radius, storage and export."""
