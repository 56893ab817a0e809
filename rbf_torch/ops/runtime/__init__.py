"""Threads, memory, devices and autograd: how work on a batch is run."""
