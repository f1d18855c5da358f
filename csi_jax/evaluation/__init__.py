"""Results as text, CSV, figures and a page."""
