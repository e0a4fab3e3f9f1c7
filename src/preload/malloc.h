#pragma once

namespace farmem {

// Whether the malloc family leads to the far heap, and not to an allocator that the program links.
bool UsesFarHeap();
// Starts the threads at once if libc would call an allocator in the executable itself to do so.
void StartIfMallocIsNotOurs();

}  // namespace farmem
