"""Templates, atlases, and the transforms between them and the scan."""
