"""Where the brain is, how large it is, and where there is signal."""
