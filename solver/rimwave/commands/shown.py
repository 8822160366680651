"""How a command's result shows itself in a notebook."""

from html import escape
from typing import Any

from rimwave.output.folder import Folder


class Shown:
    def _repr_html_(self) -> str:
        """The report of its folder, or without one its own numbers."""
        from rimwave.webpage import page_of, page_of_values  # Plotly is slow to import

        own: dict[str, Any] = vars(self)
        folder = own.get("folder")
        page = page_of(Folder(folder)) if folder else page_of_values(type(self).__name__, own)
        style = "width: 100%; height: 640px; border: 0"
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{escape(page)}"></iframe>'
