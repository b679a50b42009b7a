"""A stand-in for Amazon's signer, whose tokens are the unsecured JWTs that a broker takes by default."""

import json
import sys
import time
from base64 import urlsafe_b64encode

MODULE = "aws_msk_iam_sasl_signer.MSKAuthTokenProvider"
MSK = {"sasl_mechanism": "OAUTHBEARER", "sasl_token_provider": "aws-msk-iam", "aws_region": "eu-west-1"}


class Signer:
    def __init__(self, monkeypatch, seconds=900):
        self.seconds, self.failure, self.tokens = seconds, None, []
        monkeypatch.setitem(sys.modules, MODULE, self)

    def generate_auth_token(self, region):
        assert region == MSK["aws_region"]
        if self.failure:
            raise self.failure
        now = time.time()
        parts = {"alg": "none"}, {"sub": "ann", "iat": now - 1, "exp": now + self.seconds}
        self.tokens.append(
            "".join(urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)
        )
        return self.tokens[-1], int(1000 * (now + self.seconds))
