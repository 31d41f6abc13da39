"""Run a worker that is set up by its environment, as a local cluster does."""

import sys

from codedinv_tasks.broker.environment import drop_stray_variables

if __name__ == "__main__":
    drop_stray_variables()
    from codedinv_tasks.worker.main import serve

    serve(sys.argv[1])
