"""The environment variables by which someone else's Celery app would steer ours."""

import os

_PREFIXES = ("CELERY_", "FLOWER_", "KOMBU_", "_MP_FORK_")
_NAMES = frozenset(
    {
        "AUTOSCALE_KEEPALIVE",
        "C_BENCH",
        "C_BENCH_EVERY",
        "C_IMPDEBUG",
        "C_REMDEBUG",
        "C_WNOCONF",
        "DISABLE_TRACEBACKS",
        "DJANGO_PROJECT_DIR",
        "DJANGO_SETTINGS_MODULE",  # billiard imports this project before it spawns a process.
        "FORKED_BY_MULTIPROCESSING",
        "MP_LOG",
        "MP_MAIN_FILE",
        "PICKLE_PROTOCOL",
        "PROMETHEUS_MULTIPROC_DIR",
        "REMAP_SIGTERM",
        "TIMER_DEBUG",
        "USE_FAST_LOCALS",
        "prometheus_multiproc_dir",
    }
)


def drop_stray_variables() -> None:
    """Unset what Celery, kombu, billiard and Flower read. Call this before importing them.

    It is for a process that is a worker or Flower and nothing else, never for a user's.
    """
    for name in list(os.environ):
        if name in _NAMES or name.startswith(_PREFIXES):
            del os.environ[name]
