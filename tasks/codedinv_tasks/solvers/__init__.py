"""Pure numerics, one method a file."""
