"""The two trained methods of Deng et al."""
