"""Keeps the password of a database's URL out of files and messages."""

import re
from urllib.parse import unquote, unquote_plus

# Up to the last "@" before the query: a password may hold one that was not percent-encoded.
_AFTER_USER = re.compile(r"(://[^:/]*):([^@]*(?:@[^@?]*)*)(?=@)")
_QUERY_ENTRY = re.compile(r"([?&])([^=&?]*)=([^&]*)")
_SECRET_NAME = re.compile(
    r"passw|passphrase|secret|token|credential|(api|access|private)_?key|(\b|_)(pass|pwd)\d?$", re.I
)
_IN_CONNECTION_STRING = re.compile(r"\b(?:pwd|password)\s*=\s*(\{.*?\}|[^;]*)", re.I)  # as ODBC's


def without_password(url: str) -> str:
    """The URL, or a text that holds one, less its password and the secrets of its query."""
    return _split(url)[0]


def hide_password(message: str, url: str) -> str:
    """Another library's message about `url`, in which the password may stand alone."""
    secrets = _split(url)[1]
    forms = {decode(secret) for secret in secrets for decode in (str, unquote, unquote_plus)}
    forms |= {found for form in forms for found in _IN_CONNECTION_STRING.findall(form)}
    if any(set(secret) & set("@{}") for secret in secrets):
        # The URL may have been cut inside the password, and then any word could be a part of it.
        return "percent-encode its password (@ is %40, { is %7B and } is %7D), and check the rest"
    for form in sorted(filter(None, forms), key=len, reverse=True):
        message = message.replace(form, "***")
    return message


def _split(url: str) -> tuple[str, list[str]]:
    secrets = []

    def kept_entry(entry: re.Match[str]) -> str:
        separator, name, value = entry.groups()
        if _SECRET_NAME.search(unquote(name)) or _IN_CONNECTION_STRING.search(unquote_plus(value)):
            secrets.append(value)
            return separator.strip("&")
        return entry[0]

    public = _QUERY_ENTRY.sub(kept_entry, url)
    if secrets:
        public = public.replace("?&", "?").removesuffix("?")
    secrets += [password for _, password in _AFTER_USER.findall(public)]
    return _AFTER_USER.sub(r"\1", public), secrets
