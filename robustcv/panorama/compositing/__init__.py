"""From aligned photos to pixels: warp, exposure, seams and blending."""
