"""Calls libc through its own handle, beside the calls that the process is bound to."""
import ctypes
import mmap
import zlib
from ctypes import c_int, c_long, c_size_t, c_void_p

SIZE = 96 << 20

libc, process = ctypes.CDLL("libc.so.6"), ctypes.CDLL(None)
for library in libc, process:
    library.malloc.restype = library.mmap.restype = library.strdup.restype = c_void_p
    library.free.argtypes = [c_void_p]
libc.mmap.argtypes = [c_void_p, c_size_t, c_int, c_int, c_int, c_long]
libc.madvise.argtypes = [c_void_p, c_size_t, c_int]


def checksum(address):
    return zlib.crc32((ctypes.c_char * SIZE).from_address(address))


libc.free(libc.strdup(b"text"))
for giver, taker in (libc, process), (process, libc):
    block = giver.malloc(SIZE)
    ctypes.memset(block, 1, SIZE)
    print(checksum(block))
    taker.free(block)

area = libc.mmap(None, SIZE, mmap.PROT_READ | mmap.PROT_WRITE,
                 mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1, 0)
ctypes.memset(area, 2, SIZE)
assert libc.madvise(area, SIZE // 2, mmap.MADV_DONTNEED) == 0
print(checksum(area))
