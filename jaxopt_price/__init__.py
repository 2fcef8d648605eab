"""American, Bermudan and European option pricing in pure JAX."""

import time as _time

import lazy_loader

# Source that changes later is not the code that runs, and must not name a saved program.
_IMPORTED_AT = _time.time()

# The public names are listed in __init__.pyi and load on first use, so that importing the package
# (or asking the command line for help) pays for neither JAX nor a table library.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
# It needs an extra, without which a star import or `help` must still work.
__all__.remove("plots")


def __dir__() -> list[str]:
    return __all__
