"""The methods that reach the optimum of a loss."""
