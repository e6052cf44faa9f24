"""Getting at bytes, wherever they are: on disk, on a web server, or in one of fsspec's file systems."""
