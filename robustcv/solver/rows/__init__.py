"""Where the rows are stored, and how they are read, sampled and whitened."""
