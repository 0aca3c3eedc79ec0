"""`make device-check`: answers and times on the GPU at hand."""
