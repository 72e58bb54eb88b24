"""What a study has learned, as one HTML page or a few lines for a terminal."""

from botorch_nested.report.page import write_report

__all__ = ["write_report"]
