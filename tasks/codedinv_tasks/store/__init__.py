"""The only code that knows Redis keys and the wire format. Internal."""
