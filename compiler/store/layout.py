"""What other packages need of the store's layout, which native/layout_api.h declares."""

from hairpin.compiler._c import CHUNK, MAX_BODY, MAX_ITERATIONS, REACH, Outcome

__all__ = ["CHUNK", "MAX_BODY", "MAX_ITERATIONS", "MAX_SIZE", "REACH", "Outcome"]

MAX_SIZE = (1 << 32) - CHUNK  # refs are 32 bits
