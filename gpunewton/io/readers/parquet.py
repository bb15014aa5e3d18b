"""Parquet tables: encoded images in one column, pixels as a list, or a column a pixel."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np

from ...support.text import listed
from . import pictures, pixel_columns, targets
from .base import Dataset, Request, check_size, narrow
from .columns import Column, column_of
from .files import File, check_unpacked, needing, parsing

_KIND = "Parquet file"
_BATCH_ROWS = 64


def table_of(files: list[File]) -> Any:
    """Repeated values take no room in a file, so its size is counted as it is read."""
    with needing("pyarrow", "Parquet"):
        import pyarrow as pa
        import pyarrow.parquet as pq
    size, batches = 0, []
    for file in files:
        with (
            parsing(_KIND),
            pq.ParquetFile(file.seekable(), page_checksum_verification=True) as source,
        ):
            groups = map(source.metadata.row_group, range(source.num_row_groups))
            chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
            check_unpacked(size + sum(max(c.total_uncompressed_size, c.num_values) for c in chunks))
            for batch in source.iter_batches(_BATCH_ROWS if len(source.schema) < 16 else 2**13):
                check_unpacked(size := size + batch.nbytes)
                batch.validate(full=True)
                batches.append(batch)
            table = pa.Table.from_batches(batches, source.schema_arrow)
            names = table.column_names
    if not len(table) or len(set(names)) < len(names):
        raise ValueError("it holds no images, or two columns of one name")
    return table.drop_columns([name for name in names if name.startswith("__index")])


def _class_names(table: Any, name: str) -> list[str]:
    """Those that Hugging Face's `datasets` keeps beside the numbers, or the lists of them."""
    try:
        feature = json.loads(table.schema.metadata[b"huggingface"])["info"]["features"][name]
        feature = feature[0] if isinstance(feature, list) else feature.get("feature", feature)
        return list(map(str, feature["names"]))
    except (LookupError, AttributeError, TypeError, ValueError):
        return []


def column(table: Any, name: str) -> Column:
    values = table[name].to_pylist()
    if classes := _class_names(table, name):
        names = {-1: None, **dict(enumerate(classes))}
        values = [
            [names.get(k, k) for k in v] if isinstance(v, list) else names.get(v, v) for v in values
        ]
    return column_of(name, values, range(len(table)), "row")


def _stacked(lists: Any) -> np.ndarray:
    import pyarrow.compute as pc

    values, shape = lists.combine_chunks(), [len(lists)]
    while hasattr(values.type, "value_type") and not values.null_count:
        lengths = pc.unique(pc.list_value_length(values)).to_pylist()
        if len(lengths) != 1:
            raise ValueError("its lists of pixels differ in length")
        values, shape = values.flatten(), [*shape, *lengths]
    if values.null_count:
        raise ValueError("some of its pixels are missing")
    check_size(shape, 8)
    return values.to_numpy(zero_copy_only=False).reshape(shape)


def _image_column(table: Any) -> str | None:
    """Encoded images, or else the longest lists of numbers, since labels may be lists too."""
    kinds = {field.name: str(field.type) for field in table.schema}
    lists = {
        name: np.size(table[name][0].as_py())
        for name, kind in kinds.items()
        if re.match(r"\w*list<.*(int|float|double)", kind) and not _class_names(table, name)
    }
    likely = [name for name, kind in kinds.items() if "binary" in kind]
    likely = likely or [name for name, size in lists.items() if size == max(lists.values())]
    if len(likely) > 1:
        raise ValueError(f"it has several columns of images ({listed(likely)}); keep one")
    return likely[0] if likely else None


def read(files: list[File], request: Request) -> Dataset:
    table = table_of(files)
    names, label = table.column_names, None
    if image := _image_column(table):
        pixels = [names.index(image)]
    else:
        sample = table.take(np.arange(0, len(table), 1 + len(table) // _BATCH_ROWS))
        pixels, label = pixel_columns.find([column(sample, name) for name in names], request)
    rest = {k: column(table, names[k]) for k in sorted(set(range(len(names))) - set(pixels))}
    split, rows, others = pixel_columns.select(rest, label, len(table), request)
    if len(others) == 1 and (classes := _class_names(table, others[0].name)):
        request = replace(request, text_classes=frozenset(classes), outputs=tuple(classes))
    labels, outputs = targets.read(others, request)
    table = table if split is None else table.take(rows)
    if image is None:
        found = Dataset(np.stack([narrow(_stacked(table[k])) for k in pixels], 1), labels)
    elif "binary" not in str(table[image].type):
        found = Dataset(_stacked(table[image]), labels)
    else:
        cells = table[image].to_pylist()
        contents = [cell.get("bytes") if isinstance(cell, dict) else cell for cell in cells]
        if not all(isinstance(content, bytes) for content in contents):
            raise ValueError(f"a row has no bytes in {image}; a path there is not followed")
        members = [File(files[0].path / f"row {k}", content) for k, content in enumerate(contents)]
        found = pictures.read(members, labels, list(map(str, range(len(members)))), request)
    return replace(found, split=split, columns=outputs)
