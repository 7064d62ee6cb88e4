"""Everything the library raises or warns. Each message names the cause and the remedy."""


class GPMMError(Exception):
    """Base of every error that the library raises on purpose."""


class InputError(GPMMError, ValueError):
    """An argument has a value that the model cannot use."""


class ShapeError(InputError):
    """Two arguments disagree in shape."""


class ConfigError(InputError):
    """A configuration file has an unknown key or a bad value."""


class FileFormatError(InputError):
    """A file is damaged, ambiguous, or not of the kind expected."""


class DeviceError(GPMMError, RuntimeError):
    """The device that was asked for is not there."""


class TooLargeError(GPMMError, MemoryError):
    """The problem would not fit in memory. Raised before anything is allocated."""


class SolverError(GPMMError, ValueError):
    """The solver that was asked for cannot solve this problem exactly."""


class NumericalError(GPMMError, ArithmeticError):
    """A covariance could not be factorised, or a loss is not finite."""


class GPMMWarning(UserWarning):
    """Base of every warning that the library gives."""


class JitterWarning(GPMMWarning):
    """A small variance was added to the diagonal so that a covariance could be factorised."""


class ApproximationWarning(GPMMWarning):
    """A result is less exact than usual, for the reason given."""


class ConvergenceWarning(GPMMWarning):
    """An optimiser or iterative solver stopped before it converged."""
