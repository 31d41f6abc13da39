"""What a codedinv worker runs."""
