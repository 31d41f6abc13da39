"""Celery's side: the app that workers, orchestrators and Flower share, and its transport."""
