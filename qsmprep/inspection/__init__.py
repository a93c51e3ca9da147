"""Taking the quality measures of an acquisition, and judging them."""
