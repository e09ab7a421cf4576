"""A, b -> x: sketches, losses, IRLS and the exact l1 method. Knows no vision."""
