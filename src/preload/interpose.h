// What the interposed calls share.
#pragma once

#include <atomic>
#include <cerrno>

#include "base/log.h"
#include "base/raw.h"
#include "runtime/process/libc.h"
#include "runtime/process/near.h"

#define FARMEM_EXPORT extern "C" [[gnu::visibility("default")]]

// The definition that `name` would have had without the preload.
#define FARMEM_NEXT(name)                                 \
  reinterpret_cast<decltype(&(name))>([] {                \
    static constinit std::atomic<void*> cache_ = nullptr; \
    return ::farmem::LookUpNext(cache_, #name);           \
  }())

namespace farmem {

inline void* LookUpNext(std::atomic<void*>& cache, const char* name) {
  void* function = cache.load(std::memory_order_relaxed);
  if (function == nullptr) {
    cache = function = libc::Next(name);
    FARMEM_CHECK(function != nullptr);
  }
  return function;
}

// Turns a system call's result into libc's.
template <typename Result = int>
Result WithErrno(long result) {
  if (raw::Failed(result)) errno = static_cast<int>(-std::exchange(result, -1));
  if constexpr (std::is_pointer_v<Result>) {
    return reinterpret_cast<Result>(result);
  } else {
    return static_cast<Result>(result);
  }
}

// The program may pin or lend any page from now on.
void NoteAsynchronousIo();
void NoteLentPages();
void NoteLiburing();

}  // namespace farmem
