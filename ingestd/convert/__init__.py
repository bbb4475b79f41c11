"""Pixels in, OME-Zarr out."""


class ConvertError(Exception):
    """Why a conversion failed. If `permanent`, trying again cannot help."""

    def __init__(self, message: str, permanent: bool = False) -> None:
        super().__init__(message)
        self.permanent = permanent
