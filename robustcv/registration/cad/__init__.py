"""A scan against the exact faces of a mesh, such as a CAD model."""
