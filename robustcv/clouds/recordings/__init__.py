"""The sweeps of a moving sensor: folders of files, and ROS recordings."""
