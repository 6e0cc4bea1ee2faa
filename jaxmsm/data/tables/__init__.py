"""Files to tables."""

from jaxmsm.data.tables._cells import Roles
from jaxmsm.data.tables._open import Reading, table_from
