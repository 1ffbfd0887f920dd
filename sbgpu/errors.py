"""The errors that sbgpu raises on purpose."""


class InputError(ValueError):
    """A file, an argument or a setting is wrong. The message is one line and names the cause."""


class DeviceError(RuntimeError):
    """The GPU was asked for and cannot be used, or it failed."""
