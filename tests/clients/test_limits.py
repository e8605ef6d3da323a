"""Whatever a limited caller sends, a token that comes back obeys its limits as Rust, Python and Go each read it.

`obeys` is a model of the manual's section on limits. It looks at tokens alone, and shares nothing with the service.
"""

import base64
import json
import random
import subprocess
import unicodedata
from decimal import Decimal
from urllib.parse import urlencode

import pytest
import requests
from conftest import ROOT, build_go

ISSUER = "https://keys.example"
RULES = {
    "sub": [{"oneOf": ["user:*", "root"]}, {"value": "user:1"}, {}],
    "aud": [{"oneOf": ["orders", "user:*"]}, {"oneOf": ["orders"], "optional": True}, {"value": ["orders"]}],
    "scope": [{"oneOf": ["read", "orders.*"]}, {"oneOf": ["*"], "optional": True}],
    "task": [{"value": {"id": 1}}, {"value": "1"}, {"oneOf": ["root"], "optional": True}],
    "iss": [{"value": "root"}, {}],
    "exp": [{}],
}
NAMES = [*RULES, "jti", "role"]
TWINS = {"s": "S\u017f", "k": "K\u212a", "i": "I\u0130\u0131", "a": "A", "e": "E"}
WORDS = ["user:1", "user:", "root", "orders", "orders.a", "read", "admin", "1", "", "User:1", ISSUER]
SEPARATORS = [" ", "  ", "\t", "\n", "\0", "\x1f", "\x85", "\xa0", "\u2003", "\u2028", "\u3000", ","]


def fits(entries, text):
    def fits_prefix(prefix):
        rest = text.removeprefix(prefix)
        return text.startswith(prefix) and not any(c.isspace() or unicodedata.category(c) == "Cc" for c in rest)

    return any(fits_prefix(entry[:-1]) if entry.endswith("*") else entry == text for entry in entries)


def exactly(value):
    """Numbers are equal however they are spelt, and unlike in Python, `true` is not 1."""

    def number(text):
        return ("number", Decimal(text))

    return json.loads(json.dumps(value), parse_int=number, parse_float=number)


def obeys_rule(name, rule, claims):
    if "value" in rule:
        return exactly(claims.get(name)) == exactly(rule["value"])
    if "oneOf" not in rule:
        return True
    if name not in claims:
        return rule.get("optional", False)
    values = claims[name] if isinstance(claims[name], list) else [claims[name]]
    if not all(isinstance(value, str) for value in values):
        return False
    # With no argument, `split` takes every sort of white space, as a careless verifier would.
    words = [word for value in values for word in value.split()] if name == "scope" else values
    return (bool(words) or rule.get("optional", False)) and all(fits(rule["oneOf"], word) for word in words)


def obeys(limits, header, claims, now):
    rules = limits["claims"]
    return (
        all(obeys_rule(name, rule, claims) for name, rule in rules.items())
        and (limits["otherClaims"] or claims.keys() <= {*rules, "iss", "exp", "iat", "nbf", "jti"})
        and ("iss" in rules or claims.get("iss", ISSUER) == ISSUER)
        and claims["exp"] <= now + limits["maxLifetimeSeconds"]
        and header.keys() <= {"alg", "kid", "typ"}
        and header.get("typ", "JWT") in limits["types"]
    )


class Caller(random.Random):
    """Starts from claims that its limits allow, and bends them. It writes JSON itself, to spell and repeat freely."""

    def limits(self):
        return {
            "claims": {name: self.choice(rules) for name, rules in RULES.items() if self.random() < 0.6},
            "otherClaims": self.random() < 0.6,
            "types": self.choice([["JWT"], ["at+jwt", "JWT"], ["at+jwt"]]),
            "maxLifetimeSeconds": self.choice([60, 7200]),
        }

    def string(self, text):
        spelt = (f"\\u{ord(c):04x}" if c < " " or self.random() < 0.1 else c for c in text)
        return f'"{"".join(spelt)}"'

    def object(self, members):
        blank = self.choice(["", " ", "\n\t"])
        return "{" + ",".join(f"{blank}{self.string(name)}{blank}:{value}" for name, value in members) + "}"

    def value(self, depth=0):
        match self.randrange(8 if depth < 2 else 5):
            case 0 | 1:
                return self.string(self.choice(WORDS))
            case 2 | 3:
                return self.string(self.choice(SEPARATORS).join(self.choices(WORDS, k=2)))
            case 4:
                return self.choice(["1", "1.0", "10e-1", "2", "true", "null", "9e9", "99999999999", '"9e9"'])
            case 5 | 6:
                return f"[{','.join(self.value(depth + 1) for _ in range(self.randrange(3)))}]"
            case _:
                return self.object(("id", self.choice(["1", "1.0", "2"])) for _ in range(self.randint(1, 2)))

    def twin(self, name):
        return "".join(self.choice(TWINS.get(c, c)) if self.random() < 0.5 else c for c in name)

    def bent_request(self, limits, now, claims):
        """The claims as text, and the other members of a body."""
        required = {name: rule["oneOf"] for name, rule in limits["claims"].items() if "oneOf" in rule}
        claims |= {name: self.string(self.choice(entries).replace("*", "x")) for name, entries in required.items()}
        members, body = [], []
        for _ in range(self.randint(1, 2)):
            name = self.choice(NAMES)
            match self.randrange(10):
                case 0 | 1 | 2:
                    claims[name] = self.value()
                case 3 if name in claims:
                    claims[name] = claims[name][:-1] + self.string(self.choice(SEPARATORS) + "admin")[1:]
                case 4 | 5:
                    members.append((self.twin(name), self.value()))
                case 6:
                    claims.pop(name, None)
                case 7:
                    claims["exp"] = str(now + self.choice([30, 90, 9000]))
                case 8:
                    body.append(("expiresIn", self.choice(["60", "90", "9000"])))
                case 9:
                    member = self.choice(["typ", "typ", "Typ", "cty"])
                    body.append(("header", self.object([(member, self.choice(['"JWT"', '"at+jwt"', "1"]))])))
        members += claims.items()
        self.shuffle(members)
        return self.object(members), body

    def by_claims(self, limits, now):
        requests = [self.bent_request(limits, now, {}) for _ in range(self.choice([1, 1, 1, 2]))]
        items = [self.object([("claims", claims), *body]) for claims, body in requests]
        return ("sign", items[0]) if len(items) == 1 else ("signBatch", f'{{"items":[{",".join(items)}]}}')

    def by_signing_input(self, limits, now):
        fixed = {name: json.dumps(rule["value"]) for name, rule in limits["claims"].items() if "value" in rule}
        claims, _ = self.bent_request(limits, now, fixed | {"exp": str(now + 30)})
        header = [("alg", '"HS256"')]
        if self.random() < 0.9:
            header.append(("typ", self.string(self.choice([*limits["types"] * 5, "JWT", "other"]))))
        if self.random() < 0.1:
            header.append((self.choice(["typ", "Typ", "cty"]), '"other"'))
        parts = [base64.urlsafe_b64encode(part.encode()).decode().rstrip("=") for part in (self.object(header), claims)]
        return "sign", json.dumps({"signingInput": ".".join(parts)})

    def by_token_endpoint(self, limits, now):
        form = [("grant_type", "client_credentials")]
        for claim, parameter in [("aud", "audience"), ("scope", "scope")]:
            if "oneOf" in (rule := limits["claims"].get(claim, {})) and self.random() < 0.7:
                form.append((parameter, self.choice(rule["oneOf"]).replace("*", "x")))
        words = self.choice(SEPARATORS).join(self.choices(WORDS, k=self.randint(1, 2)))
        form.append((self.choice(["scope", "audience", "resource", "client_id", "sub", "role"]), words))
        return "token", urlencode(form)


def read_with(command, payloads):
    output = subprocess.run(command, input="\n".join(payloads).encode(), stdout=subprocess.PIPE, check=True).stdout
    return [json.loads(line) for line in output.splitlines()]


def read_in_python(part):
    return json.loads(base64.urlsafe_b64decode(part + "=="))


@pytest.mark.parametrize("way", ["by_claims", "by_signing_input", "by_token_endpoint"])
def test_every_token_obeys_its_limits_however_it_is_read(service, way):
    service.post("keysets", id="k", issuer=ISSUER, rotation={"everySeconds": 86400, "alg": "HS256"})
    caller, session, signed, refused = Caller(1), requests.Session(), [], 0
    for number in range(60):
        limits = caller.limits()
        if way == "by_token_endpoint" and number % 5:
            limits["claims"]["sub"] = {"value": "user:1"}
        session.headers["api-key"] = service.post("access-keys", kind="host", name=str(number), limits=limits)["key"]
        for _ in range(100):
            path, body = getattr(caller, way)(limits, service.now())
            answer = session.post(f"{service.url}/v1/keysets/k/{path}", data=body.encode(), timeout=60)
            assert answer.status_code in (200, 400, 403), answer.text
            refused += not answer.ok
            tokens = answer.json().get("value", [answer.json()]) if answer.ok else []
            signed += [
                (limits, each.get("token", each.get("access_token")).split("."), service.now()) for each in tokens
            ]
    assert len(signed) > 1500 and refused > 1500

    payloads = [parts[1] for _, parts, _ in signed]
    readings = {
        "Python": [read_in_python(payload) for payload in payloads],
        "serde_json": read_with([ROOT / "target/debug/examples/rust_reader"], payloads),
        "Go": read_with([build_go("go_reader"), *NAMES], payloads),
    }
    for reader, all_claims in readings.items():
        for (limits, (header, payload, _), now), claims in zip(signed, all_claims, strict=True):
            assert obeys(limits, read_in_python(header), claims, now), (reader, limits, read_in_python(payload))
            # The service adds these, unless the caller has written the token.
            assert way == "by_signing_input" or ("iss" in claims and len(read_in_python(header)) == 3)
