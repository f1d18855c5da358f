"""Packets as the capture tools write them, bit by bit. Nothing here uses the readers' code."""

import struct

import numpy as np

A, B, C = "aa:bb:cc:00:00:01", "aa:bb:cc:00:00:02", "aa:bb:cc:00:00:03"
ESP32_HEADER = (
    "type,id,mac,rssi,rate,sig_mode,mcs,bandwidth,smoothing,not_sounding,aggregation,stbc,"
    "fec_coding,sgi,noise_floor,ampdu_cnt,channel,secondary_channel,local_timestamp,ant,sig_len,"
    "rx_state,len,first_word,data\n"
)


def integers(*shape, seed=0):
    """Complex values that fit a byte, none of them zero."""
    rng = np.random.default_rng(seed)
    return (rng.integers(1, 100, (*shape, 2)) * rng.choice([-1, 1], (*shape, 2))) @ [1, 1j]


def octets(address):
    return bytes.fromhex(address.replace(":", ""))


def intel(csi, micros=0, rssi=(40, 0, 0), agc=30, antennas=(0, 1, 2), sender=None):
    """From [receive chains, streams, 30]. The chains are on these antennas."""
    bits = ""
    for tone in np.moveaxis(csi, -1, 0):
        parts = (int(part) % 256 for value in tone.ravel() for part in (value.real, value.imag))
        bits += "000" + "".join(f"{part:08b}"[::-1] for part in parts)
    body = int(bits[::-1], 2).to_bytes((len(bits) + 7) // 8, "little")
    selection = sum(antenna << 2 * chain for chain, antenna in enumerate(antennas))
    fields = (micros, 0, *csi.shape[:2], *rssi, -127, agc, selection, len(body), 0x101)
    records = [] if sender is None else [b"\xc1" + bytes(10) + octets(sender) + bytes(12)]
    records.append(b"\xbb" + struct.pack("<IIBBBBBbBBHH", *fields) + body)
    return b"".join(struct.pack(">H", len(record)) + record for record in records)


def nexmon(words, sequence=0, core=0, stream=0, sender=A, rssi=None, chip=0x65):
    """One Ethernet frame, from complex integers in FFT order or from packed words."""
    if words.dtype.kind == "c":
        words = np.c_[words.real, words.imag].astype("<i2")
    start = b"\x11\x11" if rssi is None else struct.pack("<bB", rssi, 0x80)
    channel = {64: 0x1000, 128: 0x1800, 256: 0x2000}[len(words)] | 36
    header = struct.pack("<4H", sequence, core | stream << 3, channel, chip)
    payload = b"\x11\x11" + start + octets(sender) + header + words.tobytes()
    ip = struct.pack(">BBH5xB10x", 0x45, 0, 28 + len(payload), 17)
    udp = struct.pack(">4H", 5500, 5500, 8 + len(payload), 0)
    return b"\xff" * 6 + b"NEXMON\x08\x00" + ip + udp + payload


def pcap(frames, order="<", step=0.25):
    records = [
        struct.pack(f"{order}4I", *divmod(round(1e6 * step * at), 10**6), len(frame), len(frame))
        + frame
        for at, frame in enumerate(frames)
    ]
    return struct.pack(f"{order}IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records)


def pcapng(frames, step=0.25):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    blocks = [block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))]
    blocks.append(block(1, struct.pack("<HHIHHB3xI", 1, 0, 0, 9, 1, 9, 0)))  # in nanoseconds
    for at, frame in enumerate(frames):
        high, low = divmod(round(1e9 * step * at), 2**32)
        blocks.append(block(6, struct.pack("<5I", 0, high, low, len(frame), len(frame)) + frame))
    return b"".join(blocks)


def feitcsi(csi, micros=0, rssi=(40, 40), sender=A):
    """From [receivers, streams, subcarriers]."""
    header = bytearray(272)
    struct.pack_into("<I", header, 0, 4 * csi.size)
    struct.pack_into("<BB4xI4xII6s", header, 46, *csi.shape, *rssi, octets(sender))
    struct.pack_into("<II", header, 88, micros, 0x200)
    return bytes(header) + np.stack([csi.real, csi.imag], axis=-1).astype("<i2").tobytes()


def esp32(values, micros=0, rssi=-50, sender=A, secondary=0):
    """A line of esp-csi, from complex integers in the chip's own order."""
    listed = ",".join(str(int(part)) for value in values for part in (value.imag, value.real))
    cells = f"{sender},{rssi},11,1,6,0,0,1,0,0,0,0,-93,0,6,{secondary},{micros},0,67,0"
    return f'CSI_DATA,0,{cells},{2 * len(values)},1,"[{listed}]"\n'
