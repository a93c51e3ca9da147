"""From the local field, or from wrapped phase, to susceptibility."""
