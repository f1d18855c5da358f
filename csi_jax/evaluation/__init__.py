"""From a split and some methods to `Results`: tables, figures and the page."""
