"""Colour tags: which of them mean plain sRGB, and an ICC profile for the formats that cannot hold the others."""

import struct
from collections.abc import Mapping

import numpy as np

from mlic_jax.images import tags

D65 = 0.3127, 0.3290
# By code point of ITU-T H.273: the name, then x and y of white, red, green and blue.
_PRIMARIES = {
    1: ("sRGB", (*D65, 0.64, 0.33, 0.30, 0.60, 0.15, 0.06)),
    5: ("BT.601 (625 lines)", (*D65, 0.64, 0.33, 0.29, 0.60, 0.15, 0.06)),
    6: ("BT.601 (525 lines)", (*D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07)),
    9: ("BT.2020", (*D65, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046)),
    11: ("DCI-P3", (0.314, 0.351, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06)),
    12: ("Display P3", (*D65, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06)),
}
_CURVES = {1: "BT.709", 6: "BT.709", 14: "BT.709", 15: "BT.709", 13: "sRGB", 16: "PQ", 18: "HLG", 8: "linear"}
_POWERS = {4: 2.2, 5: 2.8, 8: 1.0}
_UNSPECIFIED, _SRGB = 2, b"\1\x0d\0\1"
_SCALE = 100_000  # of PNG's fractions
_DATE = struct.pack(
    ">6H", 2025, 1, 1, 0, 0, 0
)  # of every profile made here, so that a picture always gives the same bytes

ADOBE_RGB = {
    "gAMA": struct.pack(">I", 45471),
    "cHRM": struct.pack(">8I", 31270, 32900, 64000, 33000, 21000, 71000, 15000, 6000),
}


def code_points(primaries: int, curve: int) -> bytes:
    """Returns the cICP tag for full-range RGB. Viewers take what is unspecified for sRGB."""
    if not (0 < primaries < 256 and 0 < curve < 256):
        return _SRGB
    return bytes([1 if primaries == _UNSPECIFIED else primaries, 13 if curve == _UNSPECIFIED else curve, 0, 1])


def fractions(values: np.ndarray) -> bytes:
    return np.rint(np.nan_to_num(values.ravel()) * _SCALE).clip(0, 2**31 - 1).astype(">u4").tobytes()


def values(tag: bytes) -> np.ndarray:
    return np.frombuffer(tag, ">u4") / _SCALE


def in_force(found: Mapping[str, bytes], has_profile: bool) -> dict[str, bytes]:
    """Drops the tags that a viewer ignores, and those that only say sRGB.

    cICP outranks a profile, and that the rest.
    """
    kept = dict(found)
    gamma = values(found["gAMA"])[0] if "gAMA" in found else 0
    usual = "cHRM" not in found or np.abs(values(found["cHRM"]) - _PRIMARIES[1][1]).max() < 0.002
    if "cICP" in found or has_profile or (usual and (gamma == 0 or abs(gamma - 1 / 2.2) < 0.005)):
        kept.pop("gAMA", None)
        kept.pop("cHRM", None)
    if found.get("cICP") == _SRGB and not has_profile:
        del kept["cICP"]
    return kept


def describe(found: Mapping[str, bytes]) -> str | None:
    parts = []
    if "cICP" in found:
        primaries, curve = found["cICP"][:2]
        parts += [f"{_PRIMARIES.get(primaries, [primaries])[0]} primaries", f"{_CURVES.get(curve, curve)} curve"]
    if "gAMA" in found:
        parts.append(f"gamma {values(found['gAMA'])[0]:g}")
    parts += [tags.ALL[name].title for name in ("cHRM", "cLLI", "mDCV") if name in found]
    return ", ".join(parts) or None


def as_profile(found: Mapping[str, bytes], grey: bool) -> bytes:
    """Returns an ICC profile that says what the tags do. It is empty where there are none, or none can, as for HDR."""
    if "cICP" in found:
        primaries, code, _, full_range = found["cICP"]
        if primaries not in _PRIMARIES or not full_range:
            return b""
        points, curve = np.array(_PRIMARIES[primaries][1]), _to_light(code)
    elif "gAMA" in found or "cHRM" in found:
        points = values(found["cHRM"]) if "cHRM" in found else np.array(_PRIMARIES[1][1])
        gamma = values(found.get("gAMA", bytes(4)))[0]
        curve = np.linspace(0, 1, 1024) ** (1 / gamma) if gamma else _to_light(13)
    else:
        return b""
    return b"" if curve is None else profile_of(points, curve, grey)


def profile_of(points: np.ndarray | None, curve: np.ndarray, grey: bool) -> bytes:
    """Builds a profile from x and y of white, red, green and blue (by default sRGB's), and evenly spaced samples'
    light.
    """
    import imagecodecs

    xyy = np.column_stack([np.reshape(_PRIMARIES[1][1] if points is None else points, (4, 2)), np.ones(4)])
    white, corners = xyy[0].tolist(), xyy[1:].ravel().tolist()
    table = np.rint(curve * 65535).astype(np.uint16)
    try:
        if grey:
            profile = imagecodecs.cms_profile("gray", whitepoint=white, transferfunction=table)
        else:
            profile = imagecodecs.cms_profile("rgb", whitepoint=white, primaries=corners, transferfunction=table)
    except (imagecodecs.CmsError, ValueError):  # primaries that span no colours
        return b""
    return profile[:24] + _DATE + profile[36:]


def space_of(profile: bytes) -> bytes:
    """Returns the space that a profile describes, such as b"RGB " or b"GRAY"; or nothing if it is no ICC profile."""
    return profile[16:20] if profile[36:40] == b"acsp" else b""


def for_rgb(grey_profile: bytes) -> bytes:
    """Returns an RGB profile that shows R = G = B as this one shows grey. Nothing if it cannot be read."""
    import imagecodecs

    ramp = np.linspace(0, 65535, 256).astype(np.uint16)[None]
    try:
        light = imagecodecs.cms_transform(
            ramp,
            grey_profile,
            profile_of(None, np.linspace(0, 1, 256), grey=True),
            colorspace="gray",
            outcolorspace="gray",
            intent=imagecodecs.CMS.INTENT.RELATIVE_COLORIMETRIC,
            flags=imagecodecs.CMS.FLAGS.NOOPTIMIZE,
        )
    except (imagecodecs.CmsError, ValueError):
        return b""
    return profile_of(None, light.ravel() / 65535, grey=False)


def _to_light(code: int) -> np.ndarray | None:
    v = np.linspace(0, 1, 1024)
    if code in _POWERS:
        return v ** _POWERS[code]
    if _CURVES.get(code) == "sRGB":
        return np.where(v <= 0.04045, v / 12.92, ((v + 0.055) / 1.055) ** 2.4)
    if _CURVES.get(code) == "BT.709":
        return np.where(v < 0.081, v / 4.5, ((v + 0.099) / 1.099) ** (1 / 0.45))
    return None
