"""The guarded l1 mesh warp, which closes the tears that parallax leaves at a seam."""
