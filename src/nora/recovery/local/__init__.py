"""The default method: a mean image, low-rank patches and a smooth remainder."""

from nora.recovery.local.method import Local

__all__ = ["Local"]
