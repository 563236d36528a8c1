"""Whom an HTTP client trusts, and what to do about a certificate that is refused, by OpenSSL's reason."""

import ssl

from node.hardware.wiring.faults import DeviceError

_STRICT = "Python 3.13 and later demand"
_REMEDIES = {
    ("key usage", "basic constraints", "subject key identifier"): (
        f"{_STRICT} that an authority states its key usage, which the recipe in mosquitto-tls(7) leaves out. "
        "Make its certificate again with the same key and name, and give the new file as `ca_file`: "
        "openssl req -new -x509 -days 3650 -extensions v3_ca -key ca.key -out ca.crt "
        "-addext keyUsage=critical,keyCertSign,cRLSign"
    ),
    ("authority key identifier",): (
        f"{_STRICT} that a server's certificate names its authority's key. Sign it again, "
        "with `-extfile` naming a file that holds the line authorityKeyIdentifier=keyid."
    ),
    ("mismatch",): "Write the host in `url` as the server's certificate has it, or issue one for this name.",
    ("expired", "not yet valid"): "Check this computer's clock. If it is right, renew the certificate.",
}


def trust_for(url: str, ca_file: str | None, remedy: str) -> ssl.SSLContext:
    """Loading the system's authorities costs memory, which plain HTTP can do without."""
    if not url.lower().startswith("https:"):
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise DeviceError(f"cannot read {ca_file} ({error.strerror})", remedy) from None


def tls_remedy(reason: str) -> str | None:
    """None if the reason has nothing to do with TLS. No login has been sent when TLS fails."""
    reason = reason.lower()
    if "certificate_verify_failed" in reason:
        for signs, remedy in _REMEDIES.items():
            if any(sign in reason for sign in signs):
                return remedy
        return "Set `ca_file` to the certificate of the authority that signed the server's."
    if "wrong_version_number" in reason:
        return "That port does not speak TLS. Check the scheme and the port in `url`."
    return None
