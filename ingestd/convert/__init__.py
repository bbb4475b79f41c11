"""Pixels in, OME-Zarr or OME-TIFF out."""

import errno


class ConvertError(Exception):
    """Why a conversion failed. If `permanent`, trying again cannot help."""

    def __init__(self, message: str, permanent: bool = False) -> None:
        super().__init__(message)
        self.permanent = permanent


class DamagedSource(ConvertError):
    def __init__(self, code: str, message: str) -> None:
        super().__init__(f"the source cannot be converted: {code}: {message}", permanent=True)


class NoRoom(ConvertError):
    """The output takes nothing more for now, which says nothing of the conversion."""

    ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
