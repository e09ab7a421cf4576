"""Point pairs -> rows -> homography, affine, similarity or rigid model. Arrays only."""
