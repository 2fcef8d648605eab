"""American, Bermudan and European option pricing in pure JAX."""

import lazy_loader

# The public names are listed in __init__.pyi and load on first use, so that importing the package
# (or asking the command line for help) pays for neither JAX nor a table library.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
