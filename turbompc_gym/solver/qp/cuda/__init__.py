"""The CUDA back end, as Python sees it."""
