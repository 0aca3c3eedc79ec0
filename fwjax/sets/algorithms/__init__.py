"""The numerical algorithms behind the oracles and projections of the sets."""
