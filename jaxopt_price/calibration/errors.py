"""What calibration raises."""


class SurfaceError(ValueError):
    """A chain cannot be fitted, or a surface file cannot be used."""
