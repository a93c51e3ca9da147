"""Where the brain is, and where there is signal."""
