"""Reading and writing images, AKAZE features, matching."""
