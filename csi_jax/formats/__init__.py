"""Surveys, and the readers that make them."""
