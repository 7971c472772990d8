"""One self-contained page about a diagnosis."""

from crank._report.report import Report, report

__all__ = ["Report", "report"]
