"""Keys for a cluster. Whoever can reach an unprotected Dask scheduler can run code as its owner."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ecap_dask.errors import EcapError

if TYPE_CHECKING:
    from distributed import Security


@dataclass(frozen=True)
class Keys:
    """PEM files, used by the client, the scheduler and the workers alike."""

    ca_file: Path
    cert: Path
    key: Path

    @classmethod
    def at(cls, folder: Path) -> Keys:
        """Where ``generate`` puts them."""
        return cls(folder / "cert.pem", folder / "cert.pem", folder / "key.pem")

    @classmethod
    def generate(cls, folder: Path) -> Keys:
        """A new self-signed pair that only its owner can read."""
        from distributed import Security

        try:
            pair = Security.temporary()
        except ImportError:
            raise EcapError("TLS needs the cryptography package: pip install 'ecap-dask[hpc]'") from None
        keys = cls.at(folder)
        pem = pair.get_tls_config_for_role("worker")
        for path, text in ((keys.cert, pem["cert"]), (keys.key, pem["key"])):
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(text)
        return keys

    def security(self) -> Security:
        from distributed import Security

        files = {"tls_ca_file": str(self.ca_file)}
        for role in ("client", "scheduler", "worker"):
            files |= {f"tls_{role}_cert": str(self.cert), f"tls_{role}_key": str(self.key)}
        security = Security(require_encryption=True, **files)
        try:
            security.get_connection_args("client")
        except OSError as error:
            raise EcapError(
                f"Cannot use {self.ca_file}, {self.cert} and {self.key} for TLS ({error}). They must be "
                "the authority's certificate, a certificate and its key, in PEM format."
            ) from error
        return security

    def worker_arguments(self) -> list[str]:
        return ["--tls-ca-file", str(self.ca_file), "--tls-cert", str(self.cert), "--tls-key", str(self.key)]
