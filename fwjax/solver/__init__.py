"""The loop that runs every method: its state, start, restarts and stopping rule."""
