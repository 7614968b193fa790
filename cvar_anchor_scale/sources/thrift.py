"""Reads as much of Thrift's compact protocol as the header of a Parquet page needs.

`pages` calls it once for each page, and knows what the fields mean.

A *struct* is a list of numbered fields that ends with a zero byte. Each field begins with one
byte. Its upper four bits say how much larger the field's number is than the last one's, and its
lower four give the type. The value follows:

    boolean   nothing, because true and false are two types
    integer   a varint in zigzag form, where 0, 1, 2, 3, 4 stand for 0, -1, 1, -2, 2
    binary    the length as a varint, and then so many bytes
    struct    its fields, and its own zero byte

So the bytes 15 06 25 c8 01 00 are the struct {1: 3, 3: 100}.

Bytes that end too early raise IndexError, and anything else that is unexpected raises ValueError.
"""

from __future__ import annotations

from typing import Any, TypeAlias

Struct: TypeAlias = dict[int, Any]
"""A struct's values by field number. Each is a boolean, an integer or another struct."""

_TRUE = 1
_FALSE = 2
_INT32 = 5
_INT64 = 6
_BINARY = 8
_STRUCT = 12
_VARINT_TYPES = frozenset({_INT32, _INT64, _BINARY})

_MOST_DEPTH = 2  # a page's header holds a data page's header, which holds statistics
_VARINT_SHIFTS = range(0, 70, 7)  # ten bytes hold any integer of 64 bits


def read_varint(data: memoryview, position: int) -> tuple[int, int]:
    """Return the varint that begins at a position, and the position after it.

    A varint is an unsigned integer with seven bits in each byte, the lowest first. The top bit of
    a byte says that another follows. So c8 01 is 0x48 + 128 = 200.
    """
    value = 0
    for shift in _VARINT_SHIFTS:
        byte = data[position]
        position += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, position
    raise ValueError("A varint has more than ten bytes.")


def read_struct(data: memoryview, position: int, depth: int = 0) -> tuple[Struct, int]:
    """Return the struct that begins at a position, and the position after it.

    `depth` counts the structs around this one. The bytes of a binary field are skipped, since only
    a page's statistics have any, and its entry in the result means nothing.
    """
    fields: Struct = {}
    number = 0
    while first_byte := data[position]:
        position += 1
        step = first_byte >> 4
        field_type = first_byte & 0x0F
        # A step of zero announces a field number that is written in full, which no header needs.
        if not step or depth > _MOST_DEPTH:
            raise ValueError("The struct is not laid out as a page's header is.")
        number += step

        if field_type in _VARINT_TYPES:
            unsigned, position = read_varint(data, position)
            fields[number] = (unsigned >> 1) ^ -(unsigned & 1)  # undoes the zigzag
            if field_type == _BINARY:
                position += unsigned
        elif field_type == _STRUCT:
            fields[number], position = read_struct(data, position, depth + 1)
        elif field_type in (_TRUE, _FALSE):
            fields[number] = field_type == _TRUE
        else:
            raise ValueError("The struct has a type that no page's header has.")
    return fields, position + 1
