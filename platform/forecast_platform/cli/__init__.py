"""The command line: it parses flags and shows progress and tables. Heavy modules load only once needed."""

from forecast_platform.cli.commands import main

__all__ = ["main"]
