// With cgo, Go maps its heap through libc and gives it back with inline calls.
package main

import "C"

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"os"
	"runtime/debug"
	"strconv"
	"syscall"
)

func fill(data []byte, seed int) {
	for i := 0; i < len(data); i += 64 {
		data[i] = byte(i>>12+seed) | 1
	}
}

func main() {
	mebibytes, err := strconv.Atoi(os.Args[1])
	if err != nil {
		panic(err)
	}
	size := mebibytes << 20
	for round := 0; round < 2; round++ {
		data := make([]byte, size)
		fmt.Println("zeros:", bytes.Count(data, []byte{0}))
		fill(data, round)
		fmt.Println("filled:", crc32.ChecksumIEEE(data))
		// Newer versions of the collector rely on this giving zeros, and older ones clear it again.
		if err := syscall.Madvise(data[:size/2], syscall.MADV_DONTNEED); err != nil {
			panic(err)
		}
		fmt.Println("discarded:", crc32.ChecksumIEEE(data))
		debug.FreeOSMemory()
	}
}
