"""Public data sets, one file for each."""
