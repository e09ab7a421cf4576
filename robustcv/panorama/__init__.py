"""From matched photos to one picture: graph, cameras, projection, seams, blending."""
