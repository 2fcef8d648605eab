"""American, Bermudan and European option pricing in pure JAX."""

import lazy_loader

# A saved program is named for the source, so this notes the files before any of them is imported.
from .runtime import sources as _sources  # noqa: F401

# The public names are listed in __init__.pyi and load on first use, so that importing the package
# (or asking the command line for help) pays for neither JAX nor a table library.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
# It needs an extra, without which a star import or `help` must still work.
__all__.remove("plots")


def __dir__() -> list[str]:
    return __all__
