"""Blind deblurring and super-resolution of images, with error bars."""

from .call import recover_image
from .result import ImageRecovery

__all__ = ["ImageRecovery", "recover_image"]
