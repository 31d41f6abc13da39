"""The paper's error measures and bounds, and the experiments behind its tables."""
