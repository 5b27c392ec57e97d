"""Reaching files and catalogs: credentials, signing, time-outs and retries.

Every remote href becomes an HTTP URL at the moment it is read, so one set of rules serves
Azure, S3 and plain servers, and no credential is stored anywhere but in this process's memory.
"""

from stacproc.inputs.access.files import open_raster, read_bytes, with_retries
from stacproc.inputs.access.hrefs import redact
from stacproc.inputs.access.settings import Access

__all__ = ["Access", "open_raster", "read_bytes", "redact", "with_retries"]
