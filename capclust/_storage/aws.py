"""This module finds the region, endpoint and credentials for S3, as AWS's own tools resolve them.

obstore reads only some variables of the environment. Where there may be a profile, boto3 decides.
"""

import re
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from capclust._support.errors import InputError, get_first_line
from capclust._support.extras import import_optional

# With any of these, obstore finds the credentials by itself.
_KEYS = "AWS_ACCESS_KEY_ID", "AWS_SKIP_SIGNATURE"
# And with these too, unless a profile has credentials.
_ROLES = (
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
)
_PROFILES = "AWS_PROFILE", "AWS_DEFAULT_PROFILE"
_FILES = {"AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials", "AWS_CONFIG_FILE": "~/.aws/config"}
_OF_AWS = re.compile(r"https://s3[\w.-]*\.amazonaws\.com(\.cn)?")


class AwsSettings(NamedTuple):
    """`config` has any region and endpoint. Any boto3 `session` has the credentials."""

    config: dict[str, str]
    session: Any = None

    def for_obstore(self) -> dict[str, Any]:
        if self.session is None:
            return {"config": self.config}
        from obstore.auth.boto3 import Boto3CredentialProvider

        return {"config": self.config, "credential_provider": Boto3CredentialProvider(self.session)}

    def for_deltalake(self) -> dict[str, str]:
        options = {"AWS_REGION": self.config.get("region")}
        options["AWS_ENDPOINT_URL"] = self.config.get("endpoint")
        if self.session is not None:
            keys = self.session.get_credentials().get_frozen_credentials()
            options["AWS_ACCESS_KEY_ID"], options["AWS_SESSION_TOKEN"] = keys.access_key, keys.token
            options["AWS_SECRET_ACCESS_KEY"] = keys.secret_key
        return {name: value for name, value in options.items() if value}


def resolve_aws(variables: Mapping[str, str]) -> AwsSettings:
    """Return the settings for a process with these environment variables."""
    region = variables.get("AWS_REGION") or variables.get("AWS_DEFAULT_REGION")
    names = "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"
    endpoint, session = next(filter(None, map(variables.get, names)), None), None
    has_keys = any(name in variables for name in _KEYS)
    if not (has_keys and region and endpoint) and _may_have_profile(variables, has_keys):
        session, region, own_endpoint = _open_profile(region, has_keys)
        endpoint = endpoint or own_endpoint

    is_without_metadata = variables.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
    has_role = any(name in variables for name in _ROLES)
    if is_without_metadata and not (has_keys or session or has_role):
        raise InputError(
            "There are no credentials for S3. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or "
            "AWS_PROFILE; for a public bucket, AWS_SKIP_SIGNATURE=true."
        )
    config = {"region": region, "endpoint": endpoint}
    return AwsSettings({name: value for name, value in config.items() if value}, session)


def _may_have_profile(variables: Mapping[str, str], has_keys: bool) -> bool:
    is_named = any(variables.get(name) for name in _PROFILES)
    if is_named and not has_keys:
        return True
    paths = (Path(variables.get(name, usual)).expanduser() for name, usual in _FILES.items())
    return (is_named or any(path.is_file() for path in paths)) and find_spec("boto3") is not None


def _open_profile(region: str | None, has_keys: bool) -> tuple[Any, str | None, str | None]:
    """Return a session if it is to give the credentials, its region, and any endpoint but AWS's."""
    boto3 = import_optional("boto3", "AWS_PROFILE")
    from botocore import UNSIGNED
    from botocore.config import Config
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        session = boto3.Session(region_name=region)
        endpoint = session.client("s3", config=Config(signature_version=UNSIGNED)).meta.endpoint_url
        credentials = None if has_keys else session.get_credentials()
        if credentials is not None:
            credentials.get_frozen_credentials()  # an expired login shows only now
    except (BotoCoreError, ClientError, ValueError) as error:
        raise InputError(
            f"Cannot use the AWS profile: {get_first_line(error)}. Check AWS_PROFILE and the files "
            "in ~/.aws; `aws configure list-profiles` lists the profiles."
        ) from None
    own_endpoint = None if _OF_AWS.fullmatch(endpoint) else endpoint
    return session if credentials else None, session.region_name, own_endpoint
