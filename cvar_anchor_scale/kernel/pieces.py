"""Adds the few values that a row has in each block (`spec.features`), so that wide models cost what their rows do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.kernel.declarations import Doubles, Indices, Integers
from cvar_anchor_scale.kernel.simd import at
from cvar_anchor_scale.kernel.tiles import add_outer
from cvar_anchor_scale.spec.features import MOST_RUN_LENGTH, NonzeroRun
from cvar_anchor_scale.statistics.layout import Layout

# A piece's words: its block, its first column after the row's offset, how many values it has, its block's key or -1,
# the block's columns for each level, and how many pieces there are up to the end of its block.
BLOCK, START, LANES, KEY, COLUMNS, UP_TO, PIECE_WORDS = range(7)
OVERHANG = MOST_RUN_LENGTH - 1  # a short piece is padded with zeros, which are added past its end


class Pieces(NamedTuple):
    """A row's extras are four values for each piece, and then its offset in each block."""

    size: int
    extras: int  # how many a row has, with padding
    words: Integers
    places: Integers  # scratch: each piece's first column among all levels and blocks
    fours: Integers  # 0, 4, 8, ...: the same for the dense columns
    scaled: Doubles  # scratch


class Triangle(NamedTuple):
    """One slot's sums of products among keys and blocks. Each has rows that reach to the end of those before it, and a
    block's to its own end.
    """

    keys: int
    level_start: (
        Integers  # where the columns of each key and block begin, and where the last one's end
    )
    pair_start: Integers  # where the rows of each begin, and where the last one's end


def pieces_of(layout: Layout, pieces: list[NonzeroRun], width: int) -> Pieces:
    """The pieces as compiled code takes them."""
    places, words = {own.name: i for i, own in enumerate(layout.sparse_terms)}, []
    for piece in pieces:
        block = layout.sparse_terms[i := places[piece.term]]
        key, up_to = layout.key_index(block), sum(places[own.term] <= i for own in pieces)
        words.append(
            [
                i,
                piece.start,
                len(piece.values),
                -1 if key is None else key,
                len(block.columns),
                up_to,
            ]
        )
    extras = MOST_RUN_LENGTH * len(pieces) + -(-len(places) // 4) * 4
    scratch = np.zeros(len(pieces), np.int64), np.arange(0, width, 4), np.zeros(MOST_RUN_LENGTH)
    return Pieces(len(pieces), extras, np.array(words, np.int64), *scratch)


def place_pieces(
    pieces: Pieces, triangle: Triangle, extras: Doubles, codes: Indices, stride: int
) -> None:
    """Find where one row's pieces go. Its code of key k is `codes[k * stride]`."""
    for p in range(pieces.size):
        piece = at(pieces.words, p * PIECE_WORDS)
        place = triangle.level_start[triangle.keys + piece[BLOCK]] + piece[START]
        place += int(extras[MOST_RUN_LENGTH * pieces.size + piece[BLOCK]])
        pieces.places[p] = place + (
            codes[piece[KEY] * stride] * piece[COLUMNS] if piece[KEY] >= 0 else 0
        )


def add_pairs(
    pieces: Pieces,
    triangle: Triangle,
    pairs: Doubles,
    extras: Doubles,
    codes: Indices,
    stride: int,
    p: int,
) -> None:
    """Add the products of a placed piece, whose weighted values are `scaled`, with the keys and earlier pieces."""
    piece, start = at(pieces.words, p * PIECE_WORDS), triangle.level_start
    group = triangle.keys + piece[BLOCK]
    pitch = start[group + 1] + OVERHANG
    rows = at(pairs, triangle.pair_start[group] + (pieces.places[p] - start[group]) * pitch)
    add_outer(rows, pitch, pieces.scaled, piece[LANES], extras, pieces.places, piece[UP_TO])
    for key in range(triangle.keys):
        column = at(rows, start[key] + codes[key * stride])
        column[0] += pieces.scaled[0]
        if piece[LANES] > 1:  # written out, as a loop this short costs more than its work
            column[pitch] += pieces.scaled[1]
        if piece[LANES] > 2:
            column[2 * pitch] += pieces.scaled[2]
        if piece[LANES] > 3:
            column[3 * pitch] += pieces.scaled[3]
