"""Nexmon CSI: a UDP frame for each core and stream of a packet, in a pcap file."""

import numpy as np

from csi_jax.formats.captures import packets, pcap
from csi_jax.formats.captures.packets import Capture, Packets, Stamps
from csi_jax.formats.captures.parser import Parser, Wanted
from csi_jax.survey.provenance import Edition

_HEADER = np.dtype(
    [
        ("magic", "<u2"),
        ("rssi", "i1"),  # more of the magic number, in builds that give no RSSI
        ("control", "u1"),
        ("sender", "u1", 6),
        ("sequence", "<u2"),
        ("link", "<u2"),  # three bits for the core, then three for the stream
        ("channel", "<u2"),
        ("chip", "<u2"),
    ]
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


class Nexmon(Parser):
    """The antennas of a packet are its cores, each with its streams."""

    START, SUFFIX = pcap.START, ".pcap"
    recognises = staticmethod(pcap.recognises)

    def __init__(self, wanted: Wanted = Wanted()) -> None:  # noqa: B008  (it is immutable)
        super().__init__(wanted)
        self._pcap = pcap.Pcap()

    def _header(self) -> bytes:
        return self._pcap.header

    def _take(self, data: bytes, is_last: bool, capture: Capture) -> int:
        raw, (found, records) = np.frombuffer(data, np.uint8), self._pcap.payloads(data, is_last)
        rows = np.flatnonzero(found.end - found.start >= _HEADER.itemsize)
        header = packets.headers_at(raw, found.start[rows], _HEADER)
        rows, header = rows[header["magic"] == _MAGIC], header[header["magic"] == _MAGIC]
        sender, done = packets.addresses(header["sender"]), records.done
        if not is_last and (waiting := self._waiting(header, sender)):
            done = int(found.record[rows[-waiting]])
            rows, header, sender = rows[:-waiting], header[:-waiting], sender[:-waiting]
        starts, time = found.start[rows] + _HEADER.itemsize, self._times(found.time[rows], capture)
        stamps = Stamps(time, sender, header["sequence"].astype(np.float64), starts)
        counts, has_rssi = (found.end[rows] - starts) // 4, header["rssi"] < 0
        capture.broken += records.broken
        for own in packets.group_rows(counts, header["channel"], header["chip"], has_rssi):
            channel, count = int(header["channel"][own[0]]), int(counts[own[0]])
            bins, width = count // 64 * 64, _BINS.get(channel & _WIDTH_BITS, 0)
            if bins not in _TONES or count > bins + 1 or bins < width:  # some builds add a word
                capture.broken += len(own)
                continue
            words = packets.rows_at(raw, starts[own], 4 * bins).view("<u4")
            if self.wanted.edition > Edition.FIRST_CHIPS:
                status, lost = _STATUS[bins]
                words[words[:, status] >> 24 == 0x80, lost] = 0  # −128 dBm, of a chain not in use
            values = _values(words.take(_TONES[bins], axis=1), int(header["chip"][own[0]]))
            for frames, links in _packets(header[own], sender[own]):
                csi, first = values[frames], own[frames[:, 0]]
                if has_rssi[first[0]]:
                    csi = packets.at_power(csi, header["rssi"][first])
                setting = links + ("" if has_rssi[first[0]] else ", no RSSI")
                capture.kinds.append(Packets(csi, stamps.take(first), setting, channel & 255))
        return done

    def _waiting(self, header: np.ndarray, sender: np.ndarray) -> int:
        """How many of the last frames are of a packet that has more to come."""
        if len(header) == 0 or self.wanted.shape is None:
            return 0
        is_other = (header["sequence"] != header["sequence"][-1]) | (sender != sender[-1])
        return int(np.r_[True, is_other][::-1].argmax()) % self.wanted.shape[0]


def _packets(header: np.ndarray, sender: np.ndarray) -> list[tuple[np.ndarray, str]]:
    """For each set of links, its packets' frames [packets, links], and its name.

    A packet's frames follow each other, with one sender and sequence number. Some builds leave
    that number at zero, so a link that comes again begins another packet too.
    """
    link = (header["link"] & 7).astype(int) * 8 + (header["link"] >> 3 & 7)
    is_new = (np.diff(header["sequence"]) != 0) | (sender[1:] != sender[:-1])
    run = np.r_[0, np.cumsum(is_new)]
    order = np.lexsort((link, run))
    key = (run * 64 + link)[order]
    repeat = np.empty(len(link), int)
    repeat[order] = np.arange(len(key)) - np.searchsorted(key, key)
    order = np.lexsort((link, repeat, run))
    firsts = np.flatnonzero(np.diff((run * len(run) + repeat)[order], prepend=-1))
    masks = np.bitwise_or.reduceat(1 << link[order], firsts)
    found = []
    for rows in packets.group_rows(masks):
        links = [at for at in range(64) if masks[rows[0]] >> at & 1]
        name = "core.stream " + " ".join(f"{at // 8}.{at % 8}" for at in links)
        found.append((order[firsts[rows, None] + np.arange(len(links))], name))
    return found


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
