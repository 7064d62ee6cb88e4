"""How far apart numbers lie. This needs no pandas, so that a model on plain numbers does not."""

import numpy as np

# Fewer times than this may lie near an even grid by chance. So may times whose step is only a few digits.
_FEWEST_EVENED, _DIGITS_A_STEP = 8, 5


def typical_gap(numbers: np.ndarray, rounding: float = 0.0) -> float | None:
    """The median gap between neighbours in each row, among those wider than `rounding`."""
    gaps = np.diff(np.sort(numbers))
    gaps = gaps[gaps > rounding]
    return float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else None


def evened(numbers: np.ndarray) -> np.ndarray:
    """The even grid that sorted `numbers` were rounded from, as 1950.083 is from a month. Or themselves."""
    places = next((n for n in range(12) if np.array_equal(np.round(numbers, n), numbers)), 0)
    digit, gap = 10.0**-places, typical_gap(numbers)
    if not places or gap is None or len(numbers) < _FEWEST_EVENED or gap < _DIGITS_A_STEP * digit:
        return numbers
    gaps = np.diff(numbers)
    ranks = np.r_[0, np.round(gaps / gaps[np.abs(gaps - gap) < 1.5 * digit].mean()).cumsum()]
    step, shift = np.polyfit(ranks, numbers - numbers[0], 1)
    grid = numbers[0] + shift + float(f"{step:.9g}") * ranks  # in few enough digits to be found again exactly
    # Rounding moves a time by half a digit at most, and the fitted line is a little off too.
    return grid if 1e-3 * digit < np.abs(grid - numbers).max() < 0.75 * digit else numbers
