"""``python -m codedinv`` is the ``codedinv`` command."""

from codedinv.cli import main

if __name__ == "__main__":
    main(prog_name="codedinv")
