"""`Positioner` and `fit`."""
