"""The version of the code, and of what it stores."""

from forecast_platform.errors import InputError

__version__ = "0.3.0"

FORMAT = 3
"""The format of bundles, experiments and search spaces."""


def refuse_newer(stated: object, subject: str) -> None:
    if isinstance(stated, int) and stated > FORMAT:
        raise InputError(
            f"{subject} has format {stated}, from a newer version; this one ({__version__}) reads up to "
            f"format {FORMAT}. Upgrade forecast-platform."
        )
