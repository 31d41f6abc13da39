"""Labels on a matrix's axes, from the user's object through to the result."""
