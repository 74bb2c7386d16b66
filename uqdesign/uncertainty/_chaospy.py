"""chaospy, imported late and without its side effect."""

import functools
import logging
from types import ModuleType


@functools.cache
def load_chaospy() -> ModuleType:
    """Import chaospy, whose `logging.basicConfig` would mute Pyomo's warnings and the user's.

    That call does nothing while the root logger has a handler, so it is lent one.
    """
    placeholder = logging.NullHandler()
    logging.getLogger().addHandler(placeholder)
    try:
        import chaospy
    finally:
        logging.getLogger().removeHandler(placeholder)
    return chaospy
