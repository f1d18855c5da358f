"""Nexmon CSI: a UDP frame for each core and stream of a packet, in a pcap file."""

from collections.abc import Iterator

import numpy as np

from csi_jax.formats.captures import packets, pcap
from csi_jax.formats.captures.packets import Capture, Stamps
from csi_jax.survey.provenance import Edition

_HEADER = packets.layout(
    magic=(0, "<u2"),
    rssi=(2, "i1"),  # more of the magic number, in builds that give no RSSI
    sender=(4, "V6"),
    sequence=(10, "<u2"),
    link=(12, "<u2"),  # three bits for the core, then three for the stream
    channel=(14, "<u2"),
    chip=(16, "<u2"),
)
_MAGIC = 0x1111
_TONES = {64: packets.tones(1, 28), 128: packets.tones(2, 58), 256: packets.tones(2, 122)}
_WIDTH_BITS, _BINS = 0x3800, {0x1000: 64, 0x1800: 128, 0x2000: 256}
# A packed float's bits: of each part with its sign, and of their common exponent.
_BCM4358, _BCM4366 = (9, 5), (12, 6)
_PACKINGS = {0x0003: _BCM4358, 0xDEAD: _BCM4358, 0x006A: _BCM4366, 0xE834: _BCM4366}
_INTEGER_CHIPS = (0x0001, 0x0065, 0xA6DC)  # the 4339 and the 43455c0
# Newer firmware writes three words of the PHY's status over the bins from 28 at 20 MHz, and from 0
# otherwise. By the number of bins: the word with the chains' RSSI, and the subcarrier that is lost.
_STATUS = {64: (29, 28), 128: (1, 2), 256: (1, 2)}


class Nexmon(pcap.Pcap):
    """The antennas of a packet are its cores, each with its streams."""

    def _take(self, data: bytes, is_last: bool, capture: Capture) -> int:
        records, starts, ends, time = self._datagrams(data, is_last, capture)
        raw, done = np.frombuffer(data, np.uint8), int(records[-1])
        header, starts = packets.headers_at(raw, starts, _HEADER), starts + _HEADER.itemsize
        rows = np.flatnonzero((starts <= ends) & (header["magic"] == _MAGIC))
        if not is_last and (waiting := self._waiting(header[rows])):
            done, rows = int(records[rows[-waiting]]), rows[:-waiting]
        header, starts, time = header[rows], starts[rows], self._times(time[rows], capture)
        stamps = Stamps(time, packets.addresses(header["sender"]), 1.0 * header["sequence"], starts)
        alike = (ends[rows] - starts) // 4, header["channel"], header["chip"], header["rssi"] < 0
        for own, count, channel, chip, has_rssi in packets.groups(*alike):
            bins, width = count // 64 * 64, _BINS.get(channel & _WIDTH_BITS, 0)
            if bins not in _TONES or count > bins + 1 or bins < width:  # some builds add a word
                capture.broken += len(own)
                continue
            words = packets.rows_at(raw, starts[own], 4 * bins).view("<u4")
            if self.wanted.edition > Edition.FIRST_CHIPS:
                status, lost = _STATUS[bins]
                words[words[:, status] >> 24 == 0x80, lost] = 0  # −128 dBm, of a chain not in use
            values = _values(words.take(_TONES[bins], axis=1), chip)
            for frames, links in _packets(header[own]):
                first, setting = own[frames[:, 0]], links + ("" if has_rssi else ", no RSSI")
                dbm = header["rssi"][first] if has_rssi else None
                capture.add(values[frames], dbm, stamps.take(first), setting, channel & 255)
        return done

    def _waiting(self, header: np.ndarray) -> int:
        """How many of the last frames are of a packet that has more to come."""
        run = _runs(header)[: len(header)]
        return int((run == run[-1:]).sum()) % self.wanted.shape[0] if self.wanted.shape else 0


def _runs(header: np.ndarray) -> np.ndarray:
    """A number for each frame, which rises where the sender or the sequence number changes."""
    is_new = (np.diff(header["sequence"]) != 0) | (header["sender"][1:] != header["sender"][:-1])
    return np.r_[0, np.cumsum(is_new)]


def _packets(header: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """For each set of links, its packets' frames [packets, links], and its name.

    A packet's frames follow each other, with one sender and sequence number. Some builds leave
    that number at zero, so a link that comes again begins another packet too.
    """
    run, link = _runs(header), (header["link"] & 7).astype(int) * 8 + (header["link"] >> 3 & 7)
    order = np.lexsort((link, run))
    key = (run * 64 + link)[order]
    repeat = np.empty(len(link), int)
    repeat[order] = np.arange(len(key)) - np.searchsorted(key, key)
    order = np.lexsort((link, repeat, run))
    firsts = np.flatnonzero(np.diff((run * len(run) + repeat)[order], prepend=-1))
    for rows, mask in packets.groups(np.bitwise_or.reduceat(1 << link[order], firsts)):
        links = [f"{at // 8}.{at % 8}" for at in range(64) if mask >> at & 1]
        yield order[firsts[rows, None] + np.arange(len(links))], f"core.stream {' '.join(links)}"


def _values(words: np.ndarray, chip: int) -> np.ndarray:
    """Complex values. An unknown chip is identified by the bits that its words use."""
    packing = _PACKINGS.get(chip)
    if packing is None and chip not in _INTEGER_CHIPS:
        used = int(words.max()).bit_length()
        packing = next(
            (bits for bits in (_BCM4358, _BCM4366) if used <= 2 * bits[0] + bits[1]), None
        )
    if packing is None:
        return packets.as_complex(words.view("<i2").reshape(*words.shape, 2))
    part_bits, exponent_bits = packing
    sign, half = 2 ** (part_bits - 1), 2 ** (exponent_bits - 1)
    # Tables of every part's and every exponent's value are quicker than arithmetic on the words.
    parts = np.r_[np.arange(sign), -np.arange(sign)].astype(np.float32)
    scales = np.exp2(np.r_[0:half, -half:0], dtype=np.float32)
    csi, scale = np.empty(words.shape, np.complex64), scales.take(words & (len(scales) - 1))
    csi.real = scale * parts.take((words >> (exponent_bits + part_bits)) & (len(parts) - 1))
    csi.imag = scale * parts.take((words >> exponent_bits) & (len(parts) - 1))
    return csi
