"""One address space for shared, global, local and parameter memory."""

import numpy as np

_BYTES = 1 << 28  # pages that are never touched cost nothing
_ALIGNMENT = 16


class Memory:
    def __init__(self) -> None:
        self.bytes = np.zeros(_BYTES, np.uint8)
        self._used = _ALIGNMENT  # nothing lies at the null pointer

    def allocate(self, size: int) -> int:
        """The address of that many bytes. As doubles, they are NaN."""
        address = self._used
        self._used += size + -size % _ALIGNMENT
        if self._used > _BYTES:
            raise MemoryError(f"the interpreter has only {_BYTES} bytes")
        self.bytes[address : self._used] = 0xFF
        return address

    def put(self, data: bytes) -> int:
        address = self.allocate(len(data))
        self.bytes[address : address + len(data)] = np.frombuffer(data, np.uint8)
        return address

    def doubles(self, address: int, count: int) -> np.ndarray:
        return self.bytes[address : address + 8 * count].view(np.float64)
