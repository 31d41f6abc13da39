"""From other libraries' objects to arrays or sparse matrices with labels. None is imported here."""
