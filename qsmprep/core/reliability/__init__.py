"""How far the field in each voxel of a mask can be trusted."""
