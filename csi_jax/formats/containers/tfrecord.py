"""TFRecord framing and the `Example` messages inside, without TensorFlow."""

import functools
import math
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import google_crc32c
import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message, message_factory

from csi_jax.errors import InputError
from csi_jax.survey import limits

_HEADER, _FOOTER = struct.Struct("<QI"), struct.Struct("<I")

# Just the fields that we read, as (name, number, type); a star marks a repeated one.
_MESSAGES = {
    "Example": [("features", 1, "Features")],
    "Features": [("entries", 1, "*Entry")],
    "Entry": [("name", 1, "bytes"), ("feature", 2, "Feature")],
    "Feature": [("tensors", 1, "BytesList"), ("floats", 2, "FloatList")],
    "BytesList": [("values", 1, "*bytes")],
    "FloatList": [("values", 1, "*float")],
    "Tensor": [
        ("dtype", 1, "int32"),
        ("shape", 2, "Shape"),
        ("content", 4, "bytes"),
        ("floats", 5, "*float"),
        ("doubles", 6, "*double"),
        ("strings", 8, "*bytes"),
        ("float_pairs", 9, "*float"),
        ("integers", 10, "*int64"),
        ("double_pairs", 12, "*double"),
    ],
    "Shape": [("dims", 2, "*Dim")],
    "Dim": [("size", 1, "int64")],
}
_STRING_TENSOR = b"\x08\x07"  # its dtype
_ADDRESS_BYTES = 6
# dtype code: the type, and the field and type of its values when they are not raw content
_DTYPES = {
    1: ("<f4", "floats", "<f4"),
    2: ("<f8", "doubles", "<f8"),
    8: ("<c8", "float_pairs", "<f4"),
    9: ("<i8", "integers", "<i8"),
    18: ("<c16", "double_pairs", "<f8"),
}


def masked_crc(data: bytes) -> int:
    """CRC-32C, rotated and offset as TFRecord stores it."""
    crc = google_crc32c.value(data)
    return ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF


def has_header(head: bytes) -> bool:
    """Whether these bytes begin with a length and its checksum."""
    return len(head) >= _HEADER.size and _HEADER.unpack_from(head)[1] == masked_crc(head[:8])


class Example:
    """One record's features, decoded on request."""

    def __init__(self, payload: bytes, place: str) -> None:
        self.place = place
        entries = self._parse("Example", payload).features.entries
        if len(entries) > limits.ENTRIES:
            raise self.error(f"it has over {limits.ENTRIES:,} features")
        self.features = {entry.name.decode(errors="replace"): entry.feature for entry in entries}

    def error(self, cause: str) -> InputError:
        """An error that gives the record and its offset."""
        return InputError(f"{self.place}: {cause}")

    def array(self, name: str) -> np.ndarray:
        """A feature that holds one tensor or a list of floats."""
        if name not in self.features:
            raise self.error(f"it has no feature {name!r}")
        feature = self.features[name]
        if len(feature.tensors.values) != 1:
            return np.array(feature.floats.values, np.float32)
        tensor = self._parse("Tensor", feature.tensors.values[0])
        shape = tuple(dim.size for dim in tensor.shape.dims)
        if tensor.dtype not in _DTYPES:
            raise self.error(f"{name} has dtype code {tensor.dtype}, which is not a number's")
        if len(shape) > limits.NESTING or min(shape, default=1) < 1:
            raise self.error(f"{name} has the impossible shape {shape[: limits.NESTING]}")
        if math.prod(shape) > 2 * limits.SAMPLE_VALUES:
            raise self.error(f"{name} of shape {shape} is over the limit for one sample")
        dtype, field, part = _DTYPES[tensor.dtype]
        raw = tensor.content or np.array(getattr(tensor, field), part).tobytes()
        count, odd = divmod(len(raw), np.dtype(dtype).itemsize)
        if not odd and count == math.prod(shape):
            return np.frombuffer(raw, dtype).reshape(shape)
        if not odd and count == 1 and not tensor.content:
            return np.broadcast_to(np.frombuffer(raw, dtype)[0], shape)
        raise self.error(f"{name} has {len(raw)} bytes, which do not fill its shape {shape}")

    def text(self, name: str) -> str:
        """A feature that holds one string, plain or as a tensor; empty if it does not."""
        values = self.features[name].tensors.values if name in self.features else []
        if len(values) != 1:
            return ""
        raw = values[0]
        if raw.startswith(_STRING_TENSOR):
            raw = b"".join(self._parse("Tensor", raw).strings[:1])
        return raw.hex(":") if len(raw) == _ADDRESS_BYTES else raw[:64].decode(errors="replace")

    def _parse(self, kind: str, data: bytes) -> Any:
        try:
            return _message_classes()[kind].FromString(data)
        except message.DecodeError as error:
            raise self.error(f"it is not a valid {kind} message") from error


def examples(file: BinaryIO) -> Iterator[tuple[int, Example]]:
    """Every record's offset and content."""
    size, offset, number = file.seek(0, 2), 0, 0
    while offset < size:
        example, end = read_example(file, number, offset), file.tell()
        yield offset, example
        offset, number = end, number + 1


def read_example(file: BinaryIO, number: int, offset: int) -> Example:
    """The record at an offset, with both checksums verified."""
    place, left = f"record {number} at offset {offset}", file.seek(0, 2) - offset
    file.seek(offset)
    head = file.read(_HEADER.size)
    if len(head) < _HEADER.size:
        raise InputError(f"{place} is cut short in its header: fetch the file again")
    if not has_header(head):
        raise InputError(f"{place} fails the checksum of its length: fetch the file again")
    length = _HEADER.unpack(head)[0]
    if length > limits.RECORD_BYTES:
        raise InputError(f"{place} has {length:,} bytes, over the limit of {limits.RECORD_BYTES:,}")
    missing = _HEADER.size + length + _FOOTER.size - left
    if missing > 0:
        raise InputError(f"{place} is cut short by {missing} bytes: fetch the file again")
    payload = file.read(length)
    if file.read(_FOOTER.size) != _FOOTER.pack(masked_crc(payload)):
        raise InputError(f"{place} fails its checksum: fetch the file again")
    return Example(payload, place)


@functools.cache
def _message_classes() -> dict[str, Any]:
    proto = descriptor_pb2.FileDescriptorProto(name="example.proto", syntax="proto3")
    for kind, fields in _MESSAGES.items():
        entry = proto.message_type.add(name=kind)
        for name, number, declared in fields:
            of = declared.removeprefix("*")
            field = entry.field.add(name=name, number=number)
            field.label = field.LABEL_OPTIONAL if of == declared else field.LABEL_REPEATED
            field.type = getattr(field, "TYPE_MESSAGE" if of in _MESSAGES else f"TYPE_{of.upper()}")
            if of in _MESSAGES:
                field.type_name = of
    return message_factory.GetMessages([proto], descriptor_pool.DescriptorPool())
