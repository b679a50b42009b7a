"""Tokens for SASL OAUTHBEARER, from Amazon's signer for MSK."""

import logging
import re
import threading
import time
from importlib import import_module

import confluent_kafka
from confluent_kafka import KafkaError, KafkaException

from regimewatch.schemas.errors import ConfigError

log = logging.getLogger("regimewatch")

_INSTALL = "pip install '.[msk]'"
_FIRST_WITH_BACKGROUND_REFRESH = (2, 13)
"""Before this confluent-kafka, only `poll` fetched a token, so a client that was idle or blocked had none."""
_REUSE_SECONDS = 60.0
"""Short, since a token dies with the credentials that signed it, whatever expiry it states."""


class MskTokens:
    """The `oauth_cb` of every client. Each calls it from a thread of its own, and they share the newest token."""

    def __init__(self, region: str) -> None:
        try:
            self._signer = import_module("aws_msk_iam_sasl_signer.MSKAuthTokenProvider")
        except ImportError:
            raise ConfigError(f"Amazon MSK's IAM login needs the extra `msk`. Install it: {_INSTALL}") from None
        version = str(confluent_kafka.__version__)
        if tuple(map(int, re.findall(r"\d+", version)[:2])) < _FIRST_WITH_BACKGROUND_REFRESH:
            raise ConfigError(f"confluent-kafka {version} is too old for Amazon MSK's IAM login. Run: {_INSTALL}")
        self._region = region
        self._lock = threading.Lock()
        self._token = ("", 0.0)
        self._reuse_until = 0.0

    def current(self) -> tuple[str, float]:
        """A token, and when it expires in seconds since 1970."""
        with self._lock:
            if time.time() >= self._reuse_until:
                self._token = self._sign()
                now = time.time()
                self._reuse_until = now + min(_REUSE_SECONDS, (self._token[1] - now) / 2)
            return self._token

    def __call__(self, _config: str | None) -> tuple[str, float]:
        try:
            return self.current()
        except KafkaException as error:
            log.warning("%s. It will be tried again.", error.args[0].str())  # the client drops the cause
            raise

    def _sign(self) -> tuple[str, float]:
        try:
            token, expiry_ms = self._signer.generate_auth_token(self._region)
        except Exception as error:  # only its type is shown, since its message may quote credentials
            # The signer's AttributeError is from reading the key of the credentials that it did not find.
            cause = "there are no AWS credentials" if isinstance(error, AttributeError) else type(error).__name__
            text = f"No token for Amazon MSK could be signed: {cause}. Check that `aws sts get-caller-identity` works"
            raise KafkaException(KafkaError(KafkaError._AUTHENTICATION, text)) from None
        return token, expiry_ms / 1000
