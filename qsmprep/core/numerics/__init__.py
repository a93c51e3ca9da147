"""FFTs, compiled kernels, threads, filters, samples and morphology, with no physics in them."""
