"""Learning from samples without a position, by their likeness and their order in time."""
