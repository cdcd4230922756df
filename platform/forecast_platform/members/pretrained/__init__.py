"""The `pretrained` member. Only this package needs the extra of that name."""

from forecast_platform.members.pretrained.member import PretrainedMember

__all__ = ["PretrainedMember"]
