"""Fitting the read-out, its radius and its familiarity on samples that the encoder never saw."""
