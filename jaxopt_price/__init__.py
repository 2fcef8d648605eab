"""American, Bermudan and European option pricing in pure JAX."""

import lazy_loader

from .runtime.sources import record_imports as _record_imports

# A saved program is named for the source, so we must know whether that is the code that runs.
_record_imports()

# The public names are listed in __init__.pyi and load on first use, so that importing the package
# (or asking the command line for help) pays for neither JAX nor a table library.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
# It needs an extra, without which a star import or `help` must still work.
__all__.remove("plots")


def __dir__() -> list[str]:
    return __all__
