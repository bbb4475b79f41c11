"""Pixels in, OME-Zarr out."""


class ConvertError(Exception):
    """Why a conversion failed. If `permanent`, trying again cannot help."""

    def __init__(self, message: str, permanent: bool = False) -> None:
        super().__init__(message)
        self.permanent = permanent


class DamagedSource(ConvertError):
    def __init__(self, code: str, message: str) -> None:
        super().__init__(f"the source cannot be converted: {code}: {message}", permanent=True)
