"""Image files in and out, for `gpmm image`."""
