"""Run a worker that is set up by its environment, as a local cluster does."""

import sys

from codedinv_tasks.worker.main import serve

if __name__ == "__main__":
    serve(sys.argv[1])
