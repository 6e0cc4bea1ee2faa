"""Files to tables."""

from jaxmsm.data.tables._cells import Roles
from jaxmsm.data.tables._open import Reading, table_from

__all__ = ["Reading", "Roles", "table_from"]
