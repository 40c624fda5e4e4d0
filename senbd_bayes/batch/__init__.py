"""Many independent series, fitted side by side."""
