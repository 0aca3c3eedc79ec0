"""Methods: each chooses a move. The driver owns stopping, restarts and the certificate."""
