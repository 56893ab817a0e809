"""`python -m rbf_torch` is the `rbf-torch` command."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="rbf-torch")
