"""From the total field, or from wrapped phase, to the local field."""
