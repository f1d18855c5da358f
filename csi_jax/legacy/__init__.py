"""All that only earlier formats need: their migrations, and the first `fast`."""
