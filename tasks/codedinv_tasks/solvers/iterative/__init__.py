"""The paper's steepest descent and conjugate gradients, and the other Krylov methods."""
