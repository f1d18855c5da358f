"""`Survey`, its splits, lazy CSI and passes over it. Knows no file format."""
