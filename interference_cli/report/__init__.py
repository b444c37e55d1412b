"""One report, and its renderings as terminal text, JSON, Markdown, CSV and HTML."""
