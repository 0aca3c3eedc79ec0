"""Objectives as users state them (`library`) and as the solver sees them (`models`)."""
