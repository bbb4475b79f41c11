"""Reading a converted store with other people's libraries."""

import zarr

SHARD = "0/0/c/0/1/0/0/0"  # of the store of a usual `lsm`


def converted(site, **rule):
    site.configure(convert={"output": site.output, "rules": [rule]})
    site.scan()
    site.drain()
    return site.output / "scope/a.lsm.ome.zarr"


def arrays(store, level=0):
    group = zarr.open_group(store, mode="r")
    return [group[f"{name}/{level}"][:] for name in group["OME"].attrs["ome"]["series"]]


def validated(store):
    """The images' groups, once ome-zarr-models and the OME schema have accepted them."""
    from ome_types import validate_xml
    from ome_zarr_models.v05.image import Image

    group = zarr.open_group(store, mode="r")
    images = [group[name] for name in group["OME"].attrs["ome"]["series"]]
    assert all(Image.from_zarr(image) for image in images)
    validate_xml((store / "OME/METADATA.ome.xml").read_bytes())
    return images


def litter(folder):
    return list(folder.rglob(".ingestd-*"))


def transforms(image, level=0):
    scale, translation = image.attrs["ome"]["multiscales"][0]["datasets"][level]["coordinateTransformations"]
    return scale["scale"], translation["translation"]


def described(store):
    from ome_types import from_xml

    return from_xml((store / "OME/METADATA.ome.xml").read_bytes())
