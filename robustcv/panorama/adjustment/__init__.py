"""From linked photos to cameras: bundle adjustment and the panorama's frame."""
