"""Following a moving device. Lengths are in survey radii here, so that no unit matters."""
