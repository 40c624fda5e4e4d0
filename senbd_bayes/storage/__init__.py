"""Loading saved fits, and their migrations."""
