"""Objectives as users state them (`base`, `library`) and as the solver sees them (`models`)."""
