"""Everything the library raises or warns. Each message names the cause and the remedy."""


class GPMMError(Exception):
    """Base of every error that the library raises on purpose.

    Example:
        >>> try:
        ...     gt.Windows.sliding([0, 1, 2], size=0)
        ... except gt.errors.GPMMError as error:
        ...     print(error)
        size is 0, but must be a whole number of measurements, at least 1.
    """


class InputError(GPMMError, ValueError):
    """An argument has a value that the model cannot use, such as a NaN location or a negative variance.

    Example:
        >>> gt.Windows.intervals(start=[5], end=[5])
        Traceback (most recent call last):
        gpmm_torch.errors.InputError: The interval at index [0] does not end after it starts...
    """


class ShapeError(InputError):
    """Two arguments disagree in shape.

    Example:
        >>> gt.recover(gt.Windows.sliding([0, 1, 2], 3), [1.0, 2.0])
        Traceback (most recent call last):
        gpmm_torch.errors.ShapeError: y has 2 observations but the windows describe 3...
    """


class ConfigError(InputError):
    """A configuration file of the command or a script has an unknown key or a bad value.

    Example:
        >>> issubclass(gt.errors.ConfigError, gt.errors.InputError)
        True
    """


class FileFormatError(InputError):
    """A file is damaged, ambiguous, or not of the kind expected.

    Example:
        >>> np.savetxt("numbers.txt", np.arange(9))
        >>> gt.load("numbers.txt")
        Traceback (most recent call last):
        gpmm_torch.errors.FileFormatError: ...numbers.txt...
    """


class DeviceError(GPMMError, RuntimeError):
    """The device that was asked for is not there.

    Example:
        >>> gt.recover([[0], [1]], [1.0, 2.0], device="cuda:99")
        Traceback (most recent call last):
        gpmm_torch.errors.DeviceError: Device 'cuda:99' is not available...
    """


class TooLargeError(GPMMError, MemoryError):
    """The problem would not fit in memory. Raised before anything is allocated.

    Example:
        >>> gt.Windows.intervals([0], [1e13], step=1)
        Traceback (most recent call last):
        gpmm_torch.errors.TooLargeError: Listing the measurements...
    """


class SolverError(GPMMError, ValueError):
    """The solver that was asked for cannot solve this problem exactly.

    Example:
        >>> gt.GPMM([[0], [1], [5]], [1.0, 2.0, 0.0], solver="toeplitz").posterior()
        Traceback (most recent call last):
        gpmm_torch.errors.SolverError: ...
    """


class NumericalError(GPMMError, ArithmeticError):
    """A covariance could not be factorised, or a loss is not finite.

    Example:
        >>> gt.GPMM([[0], [1]], [1.0, 2.0], weights=[0.0], noise=0.0).posterior()
        Traceback (most recent call last):
        gpmm_torch.errors.NumericalError: The covariance of the observations is not positive definite...
    """


class GPMMWarning(UserWarning):
    """Base of every warning that the library gives.

    Example:
        >>> warnings.simplefilter("error", gt.errors.GPMMWarning)  # so that none goes unnoticed
    """


class JitterWarning(GPMMWarning):
    """A small variance was added to the diagonal so that a covariance could be factorised.

    Example:
        >>> warnings.simplefilter("error", gt.errors.JitterWarning)
        >>> gt.GPMM([[0], [0]], [1.0, 1.0], noise=0.0).posterior()  # one place twice, and no noise
        Traceback (most recent call last):
        gpmm_torch.errors.JitterWarning: The covariance of the observations is singular to rounding...
    """


class ApproximationWarning(GPMMWarning):
    """A result is less exact than usual, for the reason given.

    Example:
        >>> warnings.simplefilter("error", gt.errors.ApproximationWarning)
        >>> gt.GPMM(gt.Windows.intervals([0], [100], nodes=5), [1.0]).posterior()
        Traceback (most recent call last):
        gpmm_torch.errors.ApproximationWarning: An interval is ... too wide for its 5 quadrature nodes...
    """


class ConvergenceWarning(GPMMWarning):
    """An optimiser or iterative solver stopped before it converged.

    Example:
        >>> warnings.simplefilter("error", gt.errors.ConvergenceWarning)
        >>> gt.fit(gt.GPMM([[0], [1], [2]], [1.0, 2.0, 0.0]), steps=2)
        Traceback (most recent call last):
        gpmm_torch.errors.ConvergenceWarning: ...
    """
