"""Check and time the library on a GPU, with nothing to install: `make gpu`."""
