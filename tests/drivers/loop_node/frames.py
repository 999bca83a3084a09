from pymodbus.framer import FramerRTU


def frame(hex_text):
    """Return the bytes of a frame, followed by the CRC that pymodbus calculates."""
    body = bytes.fromhex(hex_text)
    return body + FramerRTU.compute_CRC(body).to_bytes(2, "big")
