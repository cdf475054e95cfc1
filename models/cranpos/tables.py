"""The base class of results that can be shown as a table, in pandas or in a notebook."""

from abc import ABC, abstractmethod
from html import escape
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas

# A notebook shows only the first and the last rows of a longer table.
_MAX_NOTEBOOK_ROWS = 40


class Tabular(ABC):
    """A result that shows itself as a headline over a table."""

    @abstractmethod
    def table_rows(self) -> list[dict[str, Any]]:
        """Return the table, with each row as a dict from the columns' names to their values."""

    @abstractmethod
    def headline(self) -> str:
        """Return one line that sums up the result."""

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return the table as a pandas DataFrame."""
        import pandas

        return pandas.DataFrame(self.table_rows())

    def _repr_html_(self) -> str:
        """Return the HTML by which Jupyter shows the result."""
        table = self.to_dataframe().to_html(
            index=False, max_rows=_MAX_NOTEBOOK_ROWS, float_format="{:.4g}".format
        )
        return f"<p>{escape(self.headline())}</p>{table}"
