"""Reading, writing and registering point clouds."""
