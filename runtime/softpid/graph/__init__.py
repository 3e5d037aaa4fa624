"""Terms, operations and kernels: what blocks are wired from. It knows nothing of control."""
