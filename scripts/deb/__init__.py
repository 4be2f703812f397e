"""The parts of build_deb.py."""
