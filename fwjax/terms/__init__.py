"""Constraints beyond the first set, and penalties: from how they are stated to one smooth model."""
