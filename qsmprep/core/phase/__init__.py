"""From wrapped phase to the total field."""
