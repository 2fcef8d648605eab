"""The error that fitting, saving or loading a surface raises."""


class SurfaceError(ValueError):
    """A chain cannot be fitted, or a surface file cannot be used."""
