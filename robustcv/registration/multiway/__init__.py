"""Many scans into one frame: pairwise links and a pose graph."""
