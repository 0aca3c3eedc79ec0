"""f on a part of the set, in the variables in which a Newton step is taken."""
