"""The `lightgbm` member."""

from forecast_platform.members.boosted.member import BoostedMember

__all__ = ["BoostedMember"]
