"""Running jobs: on this machine, or through one of Nipype's own engines."""
