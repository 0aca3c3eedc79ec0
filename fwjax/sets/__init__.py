"""Compact convex sets, each known to the solver through what it declares in `base.Set`."""
