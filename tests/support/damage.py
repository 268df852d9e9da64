"""Random damage to bytes and to JSON documents."""

import copy
import math

PIECES = [*(bytes([each]) for each in b"\0\xff\n\r\t ,;:.\"'-[]{}e09"), b"", b"null", b"NaN", b"1e999"]
VALUES = [
    None,
    True,
    0,
    -1,
    2,
    0.5,
    10**30,
    10**400,
    1e300,
    math.inf,
    math.nan,
    "",
    "1",
    "x",
    [],
    [[]],
    [1],
    {},
]
VALUES += [[[1], [1, 2]], [None], ["x"], {"x": 1}]


def damaged_bytes(content, rng):
    for _ in range(rng.randint(1, 3)):
        place = rng.randrange(len(content) + 1)
        content = content[:place] + rng.choice(PIECES) + content[place + rng.choice([0, 1, 1, 9]) :]
    return content


def damaged_document(document, rng):
    """A copy with one value, at any depth, replaced or removed."""
    document = holder = copy.deepcopy(document)
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (isinstance(holder[key], dict | list) and holder[key]) or rng.random() < 0.2:
            break
        holder = holder[key]
    if rng.random() < 0.15:
        del holder[key]
    else:
        holder[key] = rng.choice(VALUES)
    return document
