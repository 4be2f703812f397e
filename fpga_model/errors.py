"""The failures that the command line reports in one sentence."""


class FpgaError(Exception):
    """An input was unusable, or a tool failed."""


class DoesNotFit(FpgaError):
    """The zones need more than the design's memories hold."""


class WrongState(FpgaError):
    """The device is not what a script or the driver takes it for."""
