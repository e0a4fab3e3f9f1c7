"""A plain fork, of an interpreter that has set its locale."""
import os
import zlib

rows = [f"{i} é ".encode() * 100 for i in range(150_000)]
child = os.fork()
if child == 0:
    rows[::100] = [row.upper() for row in rows[::100]]
else:
    assert os.waitpid(child, 0)[1] == 0
crc = 0
for row in rows:
    crc = zlib.crc32(row, crc)
print(crc)
