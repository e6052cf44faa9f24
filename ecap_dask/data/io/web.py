"""Files on web servers, which may be busy, drop the connection, ignore ``Range`` or change the file.

urllib3 connects, waits and tries again. Reading by ranges is ours: fsspec's HTTP file system takes a refusal
for a missing file, and cannot seek where ranges are ignored.
"""

from __future__ import annotations

import functools
import gzip
import hashlib
import io
import logging
import os
import re
import tempfile
import zlib
from collections.abc import Callable
from typing import IO, Any, TypeVar
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3.exceptions import (
    HTTPError,
    InvalidHeader,
    LocationValueError,
    MaxRetryError,
    ProtocolError,
    ProxyError,
    SSLError,
)

from ecap_dask.data.io.faults import Unreachable, once_open, refusal
from ecap_dask.errors import EcapError

T = TypeVar("T")

RETRY = urllib3.Retry(
    5, backoff_factor=0.5, status_forcelist=(408, 429, 500, 502, 503, 504), retry_after_max=120
)
_SMALLEST_BLOCK, _LARGEST_BLOCK = 2**18, 2**24
_CONTENT_RANGE = re.compile(r"bytes (\d+)-\d+/(\d+)")
_MOST_REDIRECTS = 10


class _Busy(Exception):
    """The server's answer says to try again."""


def fetch(url: str, start: int = 0, stop: int | None = None) -> bytes:
    """The file, or a slice of it. A negative ``start`` counts from the end."""
    span = str(start) if start < 0 else f"{start}-{'' if stop is None else stop - 1}"

    def attempt() -> bytes | None:
        response = _get(url, None if start == 0 and stop is None else span)
        if response.status == 416:
            return b""
        if _encoding(response) or not _is_framed(response):
            response.close()
            return None
        content = response.read()
        if response.status == 200:
            return content[start:stop]
        found = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
        sent = found and range(int(found[1]), int(found[1]) + len(content))
        return content if found and sent == range(int(found[2]))[start:stop] else None

    if (content := _with_retries(url, attempt)) is not None:
        return content
    with open_web(url) as file:  # one answer could not show that it was whole
        first, last, _ = slice(start, stop).indices(file.seek(0, os.SEEK_END))
        file.seek(first)
        return file.read(max(last - first, 0))


def open_web(url: str) -> IO[bytes]:
    return io.BufferedReader(_WebFile(url), 2**16)


def version(url: str) -> str:
    """What changes whenever the file does. Its date and size do not: dates count whole seconds."""
    with _WebFile(url) as file:
        if file.tag and not file.tag.startswith("W/"):
            return f"{file.tag} {file.size}"
        return hashlib.file_digest(file, "sha256").hexdigest()


class _WebFile(io.RawIOBase):
    """Read by ranges or, where the server ignores them, downloaded to a temporary file as far as needed."""

    def __init__(self, url: str) -> None:
        self._url, self._position = url, 0
        self._block, self._block_start = b"", 0
        self._stream: Any = None
        self._response: Any = None
        self._received, self._seeming_end = 0, -1
        self._copy: IO[bytes] | None = None
        self._identity: tuple[Any, ...] | None = None
        self.size: int | None = None
        self.tag: str | None = None
        _with_retries(url, lambda: self._request(0, _SMALLEST_BLOCK))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        while whence == os.SEEK_END and self.size is None:
            _with_retries(self._url, self._download_more)
        position = offset + (0, self._position, self.size or 0)[whence]
        if position < 0:
            raise OSError("cannot seek before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        if self._at_end():
            return 0
        with once_open():
            content = self._from_ranges(len(buffer)) if self._copy is None else self._from_copy(len(buffer))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)

    def close(self) -> None:
        for opened in (self._response, self._copy):
            if opened is not None:
                opened.close()
        super().close()

    def _at_end(self) -> bool:
        return self.size is not None and self._position >= self.size

    def _from_ranges(self, count: int) -> bytes:
        offset = self._position - self._block_start
        if not 0 <= offset < len(self._block):
            # Blocks grow while the file is read in order.
            length = min(2 * offset, _LARGEST_BLOCK) if offset == len(self._block) else _SMALLEST_BLOCK
            _with_retries(self._url, lambda: self._request(self._position, length))
            if self._copy is not None:
                return self._from_copy(count)
            offset = 0
        return self._block[offset : offset + count]

    def _from_copy(self, count: int) -> bytes:
        assert self._copy is not None
        while self._copy.seek(0, os.SEEK_END) <= self._position and not self._at_end():
            _with_retries(self._url, self._download_more)
        self._copy.seek(self._position)
        return self._copy.read(count)

    def _request(self, start: int, length: int | None) -> None:
        """Get a block or, if the server sends the whole file or ``length`` is None, start a download."""
        response = _get(self._url, None if length is None else f"{start}-{start + length - 1}")
        headers = response.headers
        if response.status == 416:
            response.drain_conn()
            self._require_unchanged((None, 0))
            self.size = 0
            return
        found = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", ""))
        # The ranges of an encoded file count its encoded bytes, so it can only be read from the start.
        if response.status == 206 and (_encoding(response) or not (found and int(found[1]) == start)):
            response.close()
            if length is None:
                raise Unreachable(
                    f"Cannot read {self._url}: the server sends only a part of it. Download it."
                )
            return self._request(0, None)
        if found and response.status == 206:
            self.size = int(found[2])
        elif not _encoding(response):
            self.size = response.length_remaining
        self.tag = headers.get("ETag")
        # A page that is made on request has a new date each time.
        dated = headers.get("Last-Modified") if response.status == 206 else None
        self._require_unchanged((self.tag or dated, self.size))
        if response.status == 206:
            self._block, self._block_start = response.read(), start
            if not self._block:
                raise ProtocolError("the server sent nothing")
        else:
            self._response, self._stream, self._received = response, _decoded(response, self._url), 0
            self._copy = self._copy or tempfile.SpooledTemporaryFile(_LARGEST_BLOCK)  # noqa: SIM115

    def _download_more(self) -> None:
        """Lengthen the copy. After a lost connection the download starts anew, and must first catch up."""
        assert self._copy is not None
        if self._stream is None:
            self._request(0, None)
        stream, self._stream = self._stream, None  # a stream that has failed is not read again
        self._copy.seek(self._received)
        while earlier := self._copy.read(_SMALLEST_BLOCK):
            if stream.read(len(earlier)) != earlier:
                raise self._changed()
        content = stream.read(_SMALLEST_BLOCK)
        self._copy.write(content)
        self._stream, self._received = stream, self._copy.tell()
        if content:
            return
        if _is_framed(self._response) or _encoding(self._response) or self._seeming_end == self._received:
            self.size = self._received
        else:  # a lost connection would look the same, so a second download must end here too
            self._seeming_end, self._stream = self._received, None

    def _require_unchanged(self, identity: tuple[Any, ...]) -> None:
        if self._identity not in (None, identity):
            raise self._changed()
        self._identity = identity

    def _changed(self) -> Unreachable:
        return Unreachable(
            f"{self._url} changed on the server while it was being read. Run the command again."
        )


def _encoding(response: Any) -> str:
    name = response.headers.get("Content-Encoding", "").strip().lower()
    return "" if name in ("identity", "none", "utf-8", "binary", "aws-chunked") else name


def _is_framed(response: Any) -> bool:
    """Whether HTTP itself shows if the body was cut short."""
    return response.chunked or "Content-Length" in response.headers


def _decoded(response: Any, url: str) -> Any:
    """urllib3 would decode these too, but takes a stream that stops short for a whole one."""
    match _encoding(response):
        case "":
            return response
        case "gzip" | "x-gzip":
            return gzip.GzipFile(fileobj=response, mode="rb")
        case "deflate":
            return io.BytesIO(zlib.decompress(response.read()))
    raise Unreachable(f"Cannot read {url}: it is sent in the encoding {_encoding(response)}. Download it.")


def _with_retries(url: str, attempt: Callable[[], T]) -> T:
    """Around the whole attempt, since a pool tries only the request again, and not a body that breaks off."""
    retry = RETRY
    while True:
        response = None
        try:
            return attempt()
        except _Busy as busy:
            (response,) = busy.args
            reason = f"the server answered {response.status} {response.reason}"
        except (EOFError, gzip.BadGzipFile, zlib.error):
            reason = "its compressed stream was cut short or damaged"
        except LocationValueError:
            raise EcapError(f"{url} is no valid address. Check it.") from None
        except HTTPError as error:  # the library's own messages repeat the query
            if isinstance(error, SSLError):
                raise Unreachable(f"Cannot read {url}: {error}. Check the address.") from None
            reason = (
                f"the connection{' to the proxy' * isinstance(error, ProxyError)} failed ({_plain(error)})"
            )
        try:
            (retry := retry.increment()).sleep(response)
        except InvalidHeader:  # a Retry-After that is no time
            retry.sleep()
        except MaxRetryError:
            tries = f"in {len(retry.history) + 1} tries"
            raise Unreachable(
                f"Cannot read {url}: {reason}, {tries}. Check the address, or try later."
            ) from None


def _plain(error: BaseException) -> str:
    if isinstance(error.__cause__, OSError):
        return error.__cause__.strerror or str(error.__cause__) or type(error.__cause__).__name__
    return "it was cut short" if isinstance(error, ProtocolError) else type(error).__name__


def _get(url: str, span: str | None = None) -> Any:
    headers = {"Accept-Encoding": "identity", **_configured_headers()}
    if span:
        headers["Range"] = f"bytes={span}"
    if (login := re.match(r"\w+://([^/?#@]*)@", url)) and urlsplit(url).username:
        headers |= urllib3.make_headers(basic_auth=unquote(login[1]))
    response = _following_redirects(url, headers)
    if response.status in (200, 206) or (response.status == 416 and span):
        return response
    response.close()
    if RETRY.is_retry("GET", response.status):
        raise _Busy(response)
    raise refusal(url, response.status, response.reason or "")


def _following_redirects(url: str, headers: dict[str, str]) -> Any:
    """Here and not in urllib3, since each address may have its own proxy."""
    target = url
    for _ in range(_MOST_REDIRECTS + 1):
        response = _pool(os.getpid(), _proxy(target)).request(
            "GET", target, headers=headers, preload_content=False, decode_content=False, redirect=False
        )
        if not (moved := response.get_redirect_location()):
            return response
        response.close()
        before, target = target, urljoin(target, moved)
        if urlsplit(before)[:2] != urlsplit(target)[:2]:
            headers = {k: v for k, v in headers.items() if k.lower() not in ("authorization", "cookie")}
    raise Unreachable(f"Cannot read {url}: too many redirects. Check the address.")


def _proxy(url: str) -> str | None:
    """As ``http_proxy``, ``https_proxy``, ``all_proxy`` and ``no_proxy`` say."""
    parts, proxies = urllib3.util.parse_url(url), getproxies()
    proxy = proxies.get(parts.scheme or "") or proxies.get("all")
    if not proxy or proxy_bypass(parts.netloc or ""):
        return None
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    if not proxy.lower().startswith(("http://", "https://")):
        raise Unreachable(
            f"Cannot read {url}: the proxy is no HTTP one. Set https_proxy, or download the file."
        )
    return proxy


def _configured_headers() -> dict[str, str]:
    """Those that the user has given fsspec, as for a token."""
    from fsspec.config import conf

    options = {**conf.get("http", {}), **conf.get("https", {})}
    return {**options.get("client_kwargs", {}).get("headers", {}), **options.get("headers", {})}


@functools.cache
def _pool(process: int, proxy: str | None) -> urllib3.PoolManager:
    """One for each process, since a forked one must not share its parent's connections."""
    for name in ("urllib3.connectionpool", "urllib3.poolmanager", "urllib3.util.retry", "urllib3.connection"):
        logging.getLogger(name).addFilter(_hide_queries)
    options: dict[str, Any] = {
        "maxsize": 16,
        "retries": False,
        "timeout": urllib3.Timeout(connect=20, read=60),
    }
    if proxy is None:
        return urllib3.PoolManager(**options)
    login = urllib3.util.parse_url(proxy).auth
    headers = urllib3.make_headers(proxy_basic_auth=unquote(login)) if login else None
    return urllib3.ProxyManager(proxy, proxy_headers=headers, **options)


def _hide_queries(record: logging.LogRecord) -> bool:
    record.msg, record.args = re.sub(r"\?[^\s'\"]+", "", record.getMessage()), ()
    return True
