"""The declarations of abi.h."""

from ._c import *  # noqa: F403
