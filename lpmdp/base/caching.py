"""A cached property that threads do not queue for."""

import functools
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property as cached_property
elif sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11 has one lock for all instances, so unrelated solves would wait for each other, or deadlock."""

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            if self.attrname not in instance.__dict__:
                instance.__dict__[self.attrname] = self.func(instance)
            return instance.__dict__[self.attrname]
