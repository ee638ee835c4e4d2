"""Built-in structural models, one a file. They use nothing that a user's model could not."""

from jaxii.models.dynamic_probit import DynamicProbit
from jaxii.models.selection import Selection

__all__ = ["DynamicProbit", "Selection"]
