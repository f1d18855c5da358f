"""Scripts that rebuild each table and figure."""
