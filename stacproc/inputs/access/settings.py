"""The `access` table of a source."""

import os
import random
import time
from collections.abc import Iterator
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, model_validator

from stacproc.errors import InputError

_Variable = Annotated[str, StringConstraints(pattern=r"^[A-Za-z_][A-Za-z0-9_]{0,63}$")]
_Url = Annotated[str, StringConstraints(pattern=r"^https?://[^\s@]+$")]
_LONGEST_WAIT_S = 30.0


class Section(BaseModel):
    """A table of a profile: immutable, and strict about its keys."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        str_strip_whitespace=True,
        hide_input_in_errors=True,
        defer_build=True,
    )


class Access(Section):
    """How to reach one source. It names environment variables, and never holds a secret."""

    signer: _Url | None = Field(default=None, description="A Planetary Computer token endpoint")
    netrc: bool = Field(
        default=False, description="Log in with a name and password, as Earthdata requires"
    )
    login_host: str = Field(
        default="urs.earthdata.nasa.gov", description="The host that may see EARTHDATA_PASSWORD"
    )
    token_env: _Variable | None = Field(
        default=None, description="The variable with a bearer token"
    )
    token_hosts: tuple[str, ...] = Field(
        default=(), description="The hosts that may see that token"
    )
    token_url: _Url | None = Field(
        default=None, description="Where an offline token is exchanged for an access token"
    )
    client_id: str = Field(default="offline-token", description="For that exchange")
    client_secret_env: _Variable | None = Field(
        default=None, description="The variable with that client's secret"
    )

    anonymous: bool = Field(default=False, description="Read s3:// without credentials")
    requester_pays: bool = Field(default=False, description="Accept a bucket's charges for reading")
    region: str | None = Field(
        default=None, pattern=r"^[A-Za-z0-9-]+$", description="The bucket's region"
    )
    endpoint: _Url | None = Field(default=None, description="An S3 service other than AWS")
    aws_profile: str | None = Field(default=None, description="A profile in the AWS configuration")
    key_env: _Variable | None = Field(
        default=None, description="The variable with an S3 access key id"
    )
    secret_env: _Variable | None = Field(
        default=None, description="The variable with its secret key"
    )
    session_token_env: _Variable | None = Field(
        default=None, description="The same, for a session token"
    )

    timeout: float = Field(
        default=45, gt=0, le=3600, description="Seconds of silence that end a request"
    )
    retries: int = Field(default=6, ge=0, le=20, description="Further tries after a passing fault")
    backoff: float = Field(default=0.5, ge=0, le=60, description="Seconds before the first retry")

    @model_validator(mode="after")
    def _one_identity(self) -> Self:
        if bool(self.key_env) != bool(self.secret_env):
            raise ValueError("give both `key_env` and `secret_env`, or neither")
        if self.token_url and not self.token_env:
            raise ValueError("`token_url` needs `token_env`, the variable with the offline token")
        if self.anonymous and self.requester_pays:
            raise ValueError("`requester_pays` needs credentials, so remove `anonymous`")
        if sum(map(bool, (self.anonymous, self.aws_profile, self.key_env))) > 1:
            raise ValueError("give only one of `anonymous`, `aws_profile` and `key_env`")
        return self

    def token_for(self, url: str) -> str | None:
        """The token in `token_env`, if there is one and this host may see it."""
        if self.token_hosts and urlsplit(url).hostname not in self.token_hosts:
            return None
        return secret(self.token_env)

    def tries(self) -> Iterator[int]:
        """Count the tries from 0, with a jittered and doubling wait before each but the first."""
        yield 0
        for retry in range(self.retries):
            time.sleep(min(self.backoff * 2**retry, _LONGEST_WAIT_S) * random.uniform(0.5, 1))
            yield retry + 1


def secret(variable: str | None) -> str | None:
    """The value of the environment variable that a profile names, if it names one."""
    if variable is None:
        return None
    value = os.environ.get(variable, "").strip()
    if not value or not (value.isascii() and value.isprintable()):
        raise InputError(
            f"The profile takes a credential from the environment variable {variable}. "
            "Set it, as one line of text, wherever the jobs run."
        )
    return value
