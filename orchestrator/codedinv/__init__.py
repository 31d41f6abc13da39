"""Matrix inverses and pseudoinverses on Celery workers."""
