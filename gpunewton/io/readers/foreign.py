"""Names the formats that are not read, so that their files are not called corrupt."""

from __future__ import annotations

import re

from .files import File

_TO_IMAGES, _TO_ARRAYS = "convert it to PNG or TIFF", "save its arrays with numpy.savez"
_UNPACK = "unpack it, and give the folder"
# The pattern of the first bytes, or else the endings; and the way out.
_FORMATS = {
    "DICOM": (rb".{128}DICM", ".dcm .dicom", _TO_IMAGES),
    "NIfTI": (rb".{344}n[+i]1\0|.{4}n[+i]2\0", ".nii", _TO_ARRAYS),
    "FITS": (rb"SIMPLE  =", "", _TO_ARRAYS),
    "JPEG 2000": (rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "", _TO_IMAGES),
    "JPEG XL": (rb"\0\0\0\x0cJXL ", ".jxl", _TO_IMAGES),
    "OpenEXR": (rb"\x76\x2f\x31\x01", "", _TO_IMAGES),
    "Photoshop": (rb"8BPS", "", _TO_IMAGES),
    "PDF": (rb"%PDF-", "", _TO_IMAGES),
    "PostScript": (rb"%!PS", "", _TO_IMAGES),
    "SVG": (rb"(<\?xml.{,500})?<svg", "", _TO_IMAGES),
    "camera raw": (None, ".cr2 .cr3 .nef .arw .dng .orf .rw2 .raf .pef .srw", _TO_IMAGES),
    "video": (rb".{4}ftyp(isom|mp4|qt|M4V)|RIFF.{4}AVI |\x1aE\xdf\xa3", "", "extract its frames"),
    "7-Zip": (rb"7z\xbc\xaf\x27\x1c", "", _UNPACK),
    "RAR": (rb"Rar!\x1a\x07", "", _UNPACK),
    "Zstandard": (rb"\x28\xb5\x2f\xfd", "", _UNPACK),
    "spreadsheet": (rb"\xd0\xcf\x11\xe0", ".xlsx .xlsm .ods", "save it as CSV"),
    "TFRecord": (None, ".tfrecord .tfrecords .tfrec", _TO_ARRAYS),
    "PyTorch": (None, ".pt .pth", _TO_ARRAYS),
    "Arrow": (rb"ARROW1", ".arrow", "save it as Parquet"),
    "LMDB": (None, ".mdb", _TO_ARRAYS),
    "SQLite": (rb"SQLite format 3", "", _TO_ARRAYS),
    "NetCDF": (rb"CDF[\x01\x02\x05]", "", _TO_ARRAYS),
}
# These hide in formats that are read, which would give a thumbnail or a puzzling error.
DISGUISED = tuple(
    ending
    for name in ("camera raw", "spreadsheet", "PyTorch")
    for ending in _FORMATS[name][1].split()
)


def describe(file: File) -> str | None:
    """Such as "in DICOM format, which gpunewton does not read; convert it…"."""
    if file.is_dead_link:
        return None
    for name, (magic, endings, advice) in _FORMATS.items():
        if file.stem.endswith(tuple(endings.split())) or (
            magic and re.match(magic, file.head, re.S)
        ):
            return f"in {name} format, which gpunewton does not read; {advice}"
    return None
