"""The store: a Zarr group whose every file has a recorded checksum. See docs/formats.md."""
