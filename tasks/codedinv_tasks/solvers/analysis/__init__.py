"""What methods find out about a matrix: structure, scaling, condition, rank and cost."""
