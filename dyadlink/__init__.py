"""Two labs, two brains, one clock. docs/api.md describes the names that are exported here.

Every process of a site imports this package, so each name is imported only when it is first used.
`__init__.pyi` lists the names, for `lazy_loader` and for type checkers alike.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
