"""The parts of try_kernels.py: a virtual machine, and what is tried inside it."""
