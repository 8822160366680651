"""A case as a TOML file."""

import tomli_w

from rimwave.case.model import Case, written_tables


def toml_text(case: Case) -> str:
    """With the keys that were given, and the paths of its files absolute."""
    return tomli_w.dumps(written_tables(case))
