"""A profile in a third of the room of its JSON. Both halves pass through zlib, whose checksum shows any damage."""

import json
import zlib
from dataclasses import fields

import numpy as np

from rxdsp.profile import Profile
from rxdsp.result import FORMAT_VERSION, ProfileData, plain


def packed(profile: ProfileData) -> tuple[bytes, bytes]:
    """The fields of profile.json, in which `curves` gives the name and length of each; and those, as float32."""
    values = {field.name: getattr(profile, field.name) for field in fields(profile)}
    curves = {name: values.pop(name) for name in list(values) if isinstance(values[name], np.ndarray)}
    values |= {"format_version": FORMAT_VERSION, "curves": {name: len(curve) for name, curve in curves.items()}}
    end_to_end = np.concatenate(list(curves.values()), dtype="<f4")
    return zlib.compress(json.dumps(plain(values)).encode()), zlib.compress(end_to_end.tobytes())


def unpacked(compressed: bytes, curves: bytes) -> Profile:
    values = json.loads(zlib.decompress(compressed))
    lengths = values.pop("curves")
    pieces = np.split(np.frombuffer(zlib.decompress(curves), "<f4"), np.cumsum(list(lengths.values()))[:-1])
    return Profile.from_dict(values | dict(zip(lengths, pieces, strict=True)))
