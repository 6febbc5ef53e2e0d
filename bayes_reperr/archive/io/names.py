"""Names of variables and columns, as people vary them."""

import re
from functools import lru_cache


@lru_cache(4096)
def key_of(name: object) -> str:
    """A name in lower case, without punctuation and without whatever stands in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*?[)\]]", "", str(name)).casefold())
