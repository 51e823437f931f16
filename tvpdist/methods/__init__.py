"""The numerical methods, one folder each, behind the protocol in `protocol`."""
