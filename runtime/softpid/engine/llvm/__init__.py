"""From stages and kernels to machine code."""
