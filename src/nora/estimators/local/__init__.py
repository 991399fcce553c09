"""The default method: a mean image, low-rank patches and a smooth remainder."""
