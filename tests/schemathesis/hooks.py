"""Gives schemathesis a WAV file, and the refusals that no JSON Schema can foretell."""

import io
import re
import wave

import schemathesis
from hypothesis import strategies
from schemathesis.openapi.checks import RejectedPositiveData

# The causes for which a request that fits the description may get 400 or 422; docs/api.md lists
# them. Any other refusal of such a request is a failure.
BEYOND_THE_SCHEMA = re.compile(
    "|".join(
        [
            # What the server holds.
            "no user .*; add it under users",
            "is not in the domain",
            "its passwords work only in",
            "is reserved for the server",
            "with the other packing",
            # One value against another.
            "make them agree",
            "twice; keep one",
            "is not a member; add it to members",
            "at most max_parity",
            "give this or interface, not both",
            "in the same family as general_purpose",
            "must be all IPv4, or all IPv6",
            "a subchannel takes two ports",
            # What a text comes to, once it is read.
            "an ID has at most 120 bytes",
            r"'([^\x00-\xa9]|\\u\{(ad|[0-9a-f]{3,})\})' is not allowed in an ID",
            '"([-.0-9]{126,}|\\[.*])" is not a domain name',
            '%.*" is not a SIP URI',
            "at most 3650d",
            "must be longer than 0s",
            "expected the name of one interface",
            "expected the BM-SC's unicast address",
            "floor messages need the next port up",
        ]
    )
)
# Causes that are beyond the schema only if the request has this in it.
BEYOND_IT_WITH = {
    "is not allowed in an ID|an ID cannot be empty": r"(?i)sips?:[^@]*%[0-9a-f]{2}",
    "an ID cannot be empty": r"\\u(1680|20[0-5].|3000)",
    "expected a time in UTC": "-02-29",
}


@schemathesis.hook
def filter_failure(context, failure, case, response):
    if not isinstance(failure, RejectedPositiveData) or response.status_code not in (400, 422):
        return True
    detail = response.json()["detail"]
    request = repr((case.path_parameters, case.query, case.body))
    return not BEYOND_THE_SCHEMA.search(detail) and not any(
        re.search(cause, detail) and re.search(sign, request)
        for cause, sign in BEYOND_IT_WITH.items()
    )


def wav(rate, channels, width):
    """40 ms of sound."""
    file = io.BytesIO()
    with wave.open(file, "wb") as writer:
        writer.setparams((channels, width, rate, 0, "NONE", ""))
        writer.writeframes(bytes(at % 251 for at in range(rate // 25 * channels * width)))
    return file.getvalue()


schemathesis.openapi.media_type(
    "audio/wav",
    strategies.builds(
        wav,
        strategies.sampled_from([8000, 16000, 44100, 96000]),
        strategies.integers(1, 2),
        strategies.integers(1, 4),
    ),
)
