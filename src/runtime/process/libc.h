// Which functions the runtime, and the program, reach when they ask for libc's.
#pragma once

#include <array>

#include "runtime/process/shared_object.h"

namespace farmem::libc {

// The loader's list of namespaces, starting with the main one.
const r_debug_extended& Namespaces();
SharedObject OurLibrary();
SharedObject MainLibc();

// These three are for any thread at any time. They are null for a name that libc lacks.

// What libc itself defines, even after Redirect.
void* Original(const char* name);
// What the program gets.
void* First(const char* name);
// What the name would stand for without our library.
void* Next(const char* name);

// Has every later lookup in the main libc find our function of that name, if `select` accepts it.
// One that another library wraps is left alone, since we call the wrapper, and it calls libc's.
// One thread at a time.
void Redirect(absl::FunctionRef<bool(const char* name)> select);

// From now on our library calls libc's own functions, whatever else is preloaded, and its own
// malloc if it has one. A wrapper could touch far memory on one of the runtime's threads. It calls
// nothing itself, and may be called again by any thread.
void BindDirectly();

inline constexpr std::array kHeapFunctions{
    "malloc",          "free",           "calloc",        "realloc",       "memalign",
    "aligned_alloc",   "posix_memalign", "valloc",        "pvalloc",       "malloc_usable_size",
    "malloc_trim",     "__libc_malloc",  "__libc_free",   "__libc_calloc", "__libc_realloc",
    "__libc_memalign", "__libc_valloc",  "__libc_pvalloc"};
bool IsHeapFunction(const char* name);

}  // namespace farmem::libc
