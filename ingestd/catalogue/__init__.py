"""The catalogue: the only state that ingestd keeps, and the only place with SQL."""

from ingestd.errors import Refusal


class CatalogueError(Refusal):
    """One line that says what is wrong, and the mend."""
