"""The iterate as a convex combination: over numbered vertices, or over a buffer of atoms."""
