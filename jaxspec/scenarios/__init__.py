"""Channel models that build a `Problem`."""

from jaxspec.scenarios.wireless_links import wireless, wireless_gains

__all__ = ["wireless", "wireless_gains"]
