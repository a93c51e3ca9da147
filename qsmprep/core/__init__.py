"""Arrays in, arrays out. Fields are in ppm, phase in radians, lengths in mm, times in s."""
