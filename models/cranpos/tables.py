"""Results as tables, for notebooks."""

from abc import ABC, abstractmethod
from html import escape
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas


class Tabular(ABC):
    """A result that shows itself as a headline over a table."""

    @abstractmethod
    def table_rows(self) -> list[dict[str, Any]]: ...

    @abstractmethod
    def headline(self) -> str: ...

    def to_dataframe(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self.table_rows())

    def _repr_html_(self) -> str:
        table = self.to_dataframe().to_html(index=False, max_rows=40, float_format="{:.4g}".format)
        return f"<p>{escape(self.headline())}</p>{table}"
